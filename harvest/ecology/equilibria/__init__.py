"""The roots of f(x, u) = 0, and their stability."""
