"""Operations that have a form tuned for CPUs, each beside its plain one. See docs/kernels.md."""
