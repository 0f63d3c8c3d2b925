"""The names of the precisions, in a module of their own so that `--help` need not load JAX."""

PRECISIONS = ("float32", "default", "bfloat16")
"""True float32 on any hardware; JAX's own setting; and operands rounded to bfloat16."""
