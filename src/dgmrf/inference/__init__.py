"""The exact Gaussian posterior, matrix-free. Only `posterior` imports torch."""
