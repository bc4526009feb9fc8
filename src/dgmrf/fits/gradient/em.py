"""Stochastic EM: one exact posterior draw stands in for q, so the true likelihood is what rises."""

import logging
from collections.abc import Callable

import torch
from torch import Tensor

from dgmrf.fits.gradient.collapsed import CollapsedFit, detrended, trend_precisions
from dgmrf.fits.gradient.problem import derive_seed
from dgmrf.inference.posterior import Posterior

log = logging.getLogger(__name__)

# EM forgets a poor start slowly where many cells are missing, so the first steps use the bound.
WARM_UP = 2


class EmFit(CollapsedFit):
    """Reports the collapsed bound as its loss, since the likelihood itself is out of reach."""

    def objective(self, posterior: Posterior, index: int) -> Callable[[], Tensor]:
        if index < WARM_UP:
            return super().objective(posterior, index)
        draw = posterior.draw((derive_seed(self.seed, index, 1), 0), tolerance=1e-2).solve
        if not draw.converged:
            log.warning("CG did not converge for the draw of step %d; using its last iterate.", index + 1)
        u = self.mean + torch.from_numpy(draw.x).to(self.mean)
        x = detrended(posterior, u)
        if len(covariates := self.problem.regressors):
            # `detrend` takes β at its mean given u; this adds its spread.
            precisions, directions = trend_precisions(self.model, covariates)
            generator = torch.Generator().manual_seed(derive_seed(self.seed, index, 2))
            noise = torch.randn(len(covariates), dtype=u.dtype, generator=generator).to(u.device)
            x = x - torch.tensordot((noise / precisions.sqrt()) @ directions, covariates, dims=1)
        return self.log_joint(u, x)
