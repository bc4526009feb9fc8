"""Grids with known values in their gaps, to train and score on. Imports `io`, `labels` and below."""

from dgmrf.datasets.dataset import Dataset

__all__ = ["Dataset"]
