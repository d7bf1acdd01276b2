"""How it is solved: kernels, starts and the driver. Internal: use the model classes."""
