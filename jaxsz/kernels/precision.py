"""The precisions of a network's products. They stand apart so that `--help` need not load JAX."""

PRECISIONS = ("float32", "default", "bfloat16")
"""True float32 on any hardware; what JAX does unasked; and operands rounded to bfloat16."""
