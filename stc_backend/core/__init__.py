"""NumPy arrays in and out: the expression, its path and slices, the plan and its cache, and the fallback."""
