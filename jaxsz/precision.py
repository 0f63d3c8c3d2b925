"""The precisions of a network's products. They stand apart so that `--help` need not load JAX."""

PRECISIONS = ("float32", "bfloat16")
