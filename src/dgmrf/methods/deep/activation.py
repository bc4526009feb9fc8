"""The activation between the layers of a non-linear prior, for arrays and tensors alike."""

from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor

# Training works in tensors, and prediction in floats and arrays. The formulas use only arithmetic, so one
# copy of them serves both.
Scalar = TypeVar("Scalar", bound="float | Tensor")
Values = TypeVar("Values", np.ndarray, "Tensor")

# Added under each square root, so that the slope is not 0 / 0 exactly on a corner with no knee.
_LEAST_SQUARED_WIDTH = 1e-30


class Activated(NamedTuple, Generic[Values]):
    """The output ψ(h) of an activation, and its derivative ψ′(h). Both have the shape of h."""

    value: Values
    slope: Values


class Activation(NamedTuple, Generic[Scalar]):
    """A rising curve ψ through zero, made of three straight pieces with rounded corners.

    Its slope is `left` far below −knee, about one between −knee and +knee, and `right` far above +knee.
    With r(t) = √(t² + knee²), which is a rounded |t|,

        ψ(h) = (left + right) / 2 · h + (right − 1) / 2 · (r(h − knee) − r(knee))
                                      − (left − 1) / 2 · (r(h + knee) − r(knee)).

    With no knee and a `right` of one, it is the paper's PReLU.
    """

    left: Scalar
    right: Scalar
    knee: Scalar

    def __call__(self, h: Values) -> Activated[Values]:
        """Return ψ(h) and ψ′(h), element by element."""
        from_left = h + self.knee
        from_right = h - self.knee
        left_corner = self._squared_corner(from_left) ** 0.5
        right_corner = self._squared_corner(from_right) ** 0.5
        right_bend = (self.right - 1) / 2
        left_bend = (self.left - 1) / 2
        mean_slope = self.left / 2 + self.right / 2
        at_zero = 2**0.5 * self.knee  # r(knee), the value of either corner at h = 0
        value = mean_slope * h + right_bend * (right_corner - at_zero) - left_bend * (left_corner - at_zero)
        slope = mean_slope + right_bend * (from_right / right_corner) - left_bend * (from_left / left_corner)
        return Activated(value, slope)

    def curvature(self, h: Values) -> Values:
        """Return ψ″(h), element by element. It follows from r″(t) = knee² / r(t)³."""
        left_squared = self._squared_corner(h + self.knee)
        right_squared = self._squared_corner(h - self.knee)
        right_term = (self.right - 1) / (right_squared * right_squared**0.5)
        left_term = (self.left - 1) / (left_squared * left_squared**0.5)
        return self.knee**2 / 2 * (right_term - left_term)

    def _squared_corner(self, t: Values) -> Values:
        """Return r(t)²."""
        return t * t + (self.knee**2 + _LEAST_SQUARED_WIDTH)
