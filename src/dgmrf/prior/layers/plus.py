"""Plus filters: a centre and four neighbours (Section 3.2.1), learned or fixed."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from dgmrf.core.geometry import PLUS
from dgmrf.errors import InputError
from dgmrf.prior.layers.filter import Filter, Role, jitter


def plus_log_det(centre: Tensor, couplings: Tensor, rows: int, columns: int) -> Tensor:
    """Proposition 2, with `couplings` = (√(a3·a5), √(a2·a4))."""
    down, across = (
        2 * coupling * torch.cos(torch.arange(1, n + 1).to(centre) * math.pi / (n + 1))
        for coupling, n in zip(couplings, (rows, columns), strict=True)
    )
    return ((centre + down)[:, None] + across).log().sum()


class PlusFilter(Filter):
    """The supplement's reparameterisation, which keeps every eigenvalue real and positive.

    Each parameter has one entry for each axis: `strength` is (ρ2, ρ1), `coupling` (ρ5, ρ3), `skew` (ρ6, ρ4).
    """

    offsets = PLUS

    def __init__(self, role: Role, smoothing: float = 0.96) -> None:
        super().__init__()
        if not -1 < smoothing < 1:
            raise InputError(f"A plus filter's smoothing must lie between -1 and 1, not {smoothing}.")
        self.strength = nn.Parameter(math.log(math.expm1(0.5)) + jitter(2))
        self.skew = nn.Parameter(jitter(2))
        start = -math.atanh(smoothing) if role.first else 0.0
        self.coupling = None if role.intrinsic else nn.Parameter(start + jitter(2))

    def taps(self) -> Tensor:
        centre, couplings = self._symmetric_form()
        ratio = torch.exp(self.skew / 2)
        return torch.cat([centre[None], torch.stack([couplings / ratio, couplings * ratio], dim=1).flatten()])

    def log_det(self, rows: int, columns: int) -> Tensor:
        return plus_log_det(*self._symmetric_form(), rows, columns)

    @torch.no_grad()
    def damp(self, amount: float) -> None:
        self.skew.mul_(1 - amount)

    def _symmetric_form(self) -> tuple[Tensor, Tensor]:
        """a1 and the two square roots, which keep the sign of tanh so that neighbours can be negative."""
        strength = softplus(self.strength)
        # The taps sum to zero at exactly one value of the tanh.
        share = -1 / torch.cosh(self.skew / 2) if self.coupling is None else torch.tanh(self.coupling)
        return strength.sum(), strength * share / 2


class MaternFilter(Filter):
    """The fixed filter κ²I + G of Proposition 1; a stack of γ of them is the Matérn GMRF.

    κ² = 0 gives the second-order intrinsic GMRF. τ scales the first layer alone.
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
        taps = torch.tensor([4 + kappa2, -1, -1, -1, -1], dtype=torch.float64)
        self.register_buffer("weights", taps * (tau if role.first else 1))

    def taps(self) -> Tensor:
        return self.weights

    def log_det(self, rows: int, columns: int) -> Tensor:
        return plus_log_det(self.weights[0], self.weights[[1, 3]], rows, columns)
