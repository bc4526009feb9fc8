"""Inner loops in numba, and threads. Imports nothing else of ours; `autograd` and `energy` need torch."""
