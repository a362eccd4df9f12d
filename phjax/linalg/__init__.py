"""Matrix functions and float arithmetic that keep small numbers accurate, in NumPy or JAX."""
