"""Operations that have a form tuned for CPUs or GPUs beside the plain one. See docs/kernels.md."""
