"""The exact Gaussian posterior, matrix-free."""

from dgmrf.inference.cg import Solve
from dgmrf.inference.posterior import Draws, Posterior

__all__ = ["Draws", "Posterior", "Solve"]
