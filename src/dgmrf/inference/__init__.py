"""The exact Gaussian posterior, matrix-free. Start at `posterior`. Imports `prior` and `observations`."""
