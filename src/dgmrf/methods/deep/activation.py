"""The activation between the layers of a non-linear prior, for arrays and tensors alike."""

from typing import Any, NamedTuple

_SHARPEST = 1e-30  # keeps the slope defined on a corner


class Activation(NamedTuple):
    """A rising curve through zero, whose slope goes from `left` to one at −knee, and on to `right` at +knee.

    Its two corners are rounded over the width of the knee. With no knee and a `right` of one, it is PReLU.
    """

    left: Any
    right: Any
    knee: Any

    def __call__(self, h: Any) -> tuple[Any, Any]:
        """ψ(h) and ψ′(h). Each corner is a hyperbola, √(t² + knee²)."""
        below, above = h + self.knee, h - self.knee
        lower, upper = (self._squared_corner(t) ** 0.5 for t in (below, above))
        rise, fall, middle = (self.right - 1) / 2, (self.left - 1) / 2, (self.left + self.right) / 2
        at_zero = 2**0.5 * self.knee
        value = middle * h + rise * (upper - at_zero) - fall * (lower - at_zero)
        return value, middle + rise * (above / upper) - fall * (below / lower)

    def curvature(self, h: Any) -> Any:
        """ψ″(h)"""
        lower, upper = (self._squared_corner(t) for t in (h + self.knee, h - self.knee))
        rise, fall = (self.right - 1) / (upper * upper**0.5), (self.left - 1) / (lower * lower**0.5)
        return self.knee**2 / 2 * (rise - fall)

    def _squared_corner(self, t: Any) -> Any:
        return t * t + (self.knee**2 + _SHARPEST)
