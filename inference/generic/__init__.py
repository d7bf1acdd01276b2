"""Inference that knows only a model's NumPyro function: the methods "mcmc" and "svi"."""
