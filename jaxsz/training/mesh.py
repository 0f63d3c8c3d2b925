from jaxsz.kernels.mesh import stack_size  # noqa: F401  # SHIM
