"""What `compare.py` times, a module for each group of cases.

Each has `measure(name, options)`, which first checks that both sides compute the same thing.
"""
