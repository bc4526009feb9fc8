"""Stochastic EM: one exact posterior draw stands in for q, so the true likelihood is what rises."""

import logging
from collections.abc import Callable

import torch
from torch import Tensor

from dgmrf.inference.posterior import Posterior
from dgmrf.training.collapsed import CollapsedFit, trend_precisions
from dgmrf.training.model import derive_seed

log = logging.getLogger(__name__)

# EM forgets a poor start slowly where many cells are missing, so the first steps use the bound.
WARM_UP = 2


class EmFit(CollapsedFit):
    """Reports the collapsed bound as its loss, since the likelihood itself is out of reach."""

    def objective(self, posterior: Posterior, index: int) -> Callable[[], Tensor]:
        if index < WARM_UP:
            return super().objective(posterior, index)
        draws = posterior.draws(1, derive_seed(self.seed, index, 1), tolerance=1e-2)
        if not all(solve.converged for solve in draws.solves):
            log.warning("CG did not converge for the draw of step %d; using its last iterate.", index + 1)
        u = self.mean + draws.x[0]
        x = posterior.detrend(u)
        if (covariates := self.problem.covariates) is not None:
            # `detrend` takes β at its mean given u; this adds its spread.
            precisions, directions = trend_precisions(self.model, covariates)
            generator = torch.Generator().manual_seed(derive_seed(self.seed, index, 2))
            noise = torch.randn(len(covariates), dtype=u.dtype, generator=generator).to(u.device)
            x = x - torch.tensordot((noise / precisions.sqrt()) @ directions, covariates, dims=1)
        return self.log_joint(u, x)
