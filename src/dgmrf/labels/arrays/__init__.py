"""The one place where labels, masks and packing come off an array, and where they go back on."""

from dgmrf.labels.arrays.user_array import UserArray

__all__ = ["UserArray"]
