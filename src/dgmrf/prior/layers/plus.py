"""Plus filters: a centre and four neighbours (Section 3.2.1), learned or fixed.

The paper calls the taps a1 (the centre), a3 and a5 (above and below), and a2 and a4 (left and right).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from dgmrf.core.geometry import PLUS
from dgmrf.errors import InputError
from dgmrf.prior.layers.filter import INITIAL_SMOOTHING, Filter, Role, jitter

# The inverse of softplus at one half. Each axis then gives half of a centre tap of one.
_INITIAL_STRENGTH = math.log(math.expm1(0.5))


class _SymmetricPlus(NamedTuple):
    """The symmetric plus filter that has the same eigenvalues as a given one."""

    centre: Tensor  # a1
    couplings: Tensor  # (√(a3·a5), √(a2·a4)), each with the sign of its two taps


def plus_log_det(centre: Tensor, couplings: Tensor, rows: int, columns: int) -> Tensor:
    """Return log det of a plus filter on a grid of that size, by Proposition 2 of the paper.

    `centre` is a1, and `couplings` is (√(a3·a5), √(a2·a4)). For i up to `rows` and j up to `columns`, the
    eigenvalues are a1 + 2 √(a3·a5) cos(π i / (rows + 1)) + 2 √(a2·a4) cos(π j / (columns + 1)).
    """
    vertical, horizontal = couplings
    down = 2 * vertical * _cosines(rows, like=centre)
    across = 2 * horizontal * _cosines(columns, like=centre)
    eigenvalues = (centre + down)[:, None] + across
    return eigenvalues.log().sum()


def _cosines(cells: int, like: Tensor) -> Tensor:
    """Return cos(π i / (cells + 1)) for i from 1 to `cells`, with that tensor's device and precision."""
    return torch.cos(torch.arange(1, cells + 1).to(like) * math.pi / (cells + 1))


class PlusFilter(Filter):
    """A learned plus filter, in the supplement's parameters, which keep every eigenvalue real and positive.

    Each parameter has an entry for the vertical axis and one for the horizontal: `strength` is (ρ2, ρ1),
    `coupling` is (ρ5, ρ3), and `skew` is (ρ6, ρ4). Then

        a1 = softplus(ρ1) + softplus(ρ2),
        √(a2·a4) = softplus(ρ1) tanh(ρ3) / 2,    a4 / a2 = exp(ρ4),
        √(a3·a5) = softplus(ρ2) tanh(ρ5) / 2,    a5 / a3 = exp(ρ6).

    The square roots keep the sign of the tanh, so that the neighbours' taps can be negative. A first layer
    starts by predicting each cell as `smoothing` times the mean of its four neighbours.
    """

    offsets = PLUS

    def __init__(self, role: Role, smoothing: float = INITIAL_SMOOTHING) -> None:
        super().__init__()
        if not -1 < smoothing < 1:
            raise InputError(f"A plus filter's smoothing must lie between -1 and 1, not {smoothing}.")
        self.strength = nn.Parameter(_INITIAL_STRENGTH + jitter(2))
        self.skew = nn.Parameter(jitter(2))
        initial_coupling = -math.atanh(smoothing) if role.first else 0.0
        # An intrinsic filter's coupling is not free: it follows from the skew.
        self.coupling = None if role.intrinsic else nn.Parameter(initial_coupling + jitter(2))

    def taps(self) -> Tensor:
        """Return (a1, a3, a5, a2, a4)."""
        symmetric = self._symmetric_form()
        root_ratio = torch.exp(self.skew / 2)
        before = symmetric.couplings / root_ratio  # (a3, a2)
        after = symmetric.couplings * root_ratio  # (a5, a4)
        neighbours = torch.stack([before, after], dim=1).flatten()
        return torch.cat([symmetric.centre[None], neighbours])

    def log_det(self, rows: int, columns: int) -> Tensor:
        """Return log det on a grid of this size, from the eigenvalues."""
        symmetric = self._symmetric_form()
        return plus_log_det(symmetric.centre, symmetric.couplings, rows, columns)

    @torch.no_grad()
    def damp(self, amount: float) -> None:
        """Take this share off the skew, since a symmetric plus filter is stable."""
        self.skew.mul_(1 - amount)

    def _symmetric_form(self) -> _SymmetricPlus:
        strength = softplus(self.strength)
        # An axis's taps sum to strength · (1 + share · cosh(skew / 2)), which an intrinsic filter makes zero.
        share = -1 / torch.cosh(self.skew / 2) if self.coupling is None else torch.tanh(self.coupling)
        return _SymmetricPlus(centre=strength.sum(), couplings=strength * share / 2)


class MaternFilter(Filter):
    """The fixed filter κ²I + G of Proposition 1, where G is the five-point Laplacian.

    A stack of γ of them is the Matérn GMRF, and a single one with `kappa2` = 0 is the second-order intrinsic
    GMRF. `tau` scales the first layer alone. Nothing is learned.
    """

    offsets = PLUS
    weights: Tensor

    def __init__(self, role: Role, kappa2: float = 0.0, tau: float = 1.0) -> None:
        super().__init__()
        if kappa2 < 0 or tau <= 0:
            raise InputError(f"The Matérn filter needs kappa2 >= 0 and tau > 0, not {kappa2} and {tau}.")
        if role.intrinsic and kappa2 > 0:
            raise InputError(
                "The Matérn filter is fixed, so it cannot be made intrinsic; "
                "choose model.intrinsic=false or model/filter=thin_plate."
            )
        scale = tau if role.first else 1
        taps = torch.tensor([4 + kappa2, -1, -1, -1, -1], dtype=torch.float64)
        self.register_buffer("weights", taps * scale)

    def taps(self) -> Tensor:
        """Return (a1, a3, a5, a2, a4)."""
        return self.weights

    def log_det(self, rows: int, columns: int) -> Tensor:
        """Return log det on a grid of this size, from the eigenvalues."""
        centre, above, _, left, _ = self.weights
        return plus_log_det(centre, torch.stack([above, left]), rows, columns)
