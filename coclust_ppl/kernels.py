"""Your own inference, for ``CustomModel(..., kernels=...)``: a sampler, or coordinate ascent."""

from coclust_ppl.inference.core.kernel import Info, Kernel, Optimiser

__all__ = ["Info", "Kernel", "Optimiser"]
