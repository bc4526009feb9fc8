"""Stencils and the other inner loops. Only `stencil` and `energy` import torch."""
