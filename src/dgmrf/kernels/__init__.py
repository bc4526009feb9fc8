"""The inner loops, compiled by numba, and the threads that run them.

Start at `network`, which describes what the main kernel computes. `tables` lays a network out, `sweep` is the
kernel, and `simd` gives it vector registers. `compiled` says how to write a kernel.

This package imports nothing else of ours. Only `autograd` and `energy` need torch.
"""
