"""`compare.py gpu`: the cases that need a GPU. docs/gpu.md describes them."""
