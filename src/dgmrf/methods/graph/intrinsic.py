"""The intrinsic priors of a graph, whose two numbers are chosen on hold-outs.

Where few nodes have a value, the likelihood wants β within a thousandth of −1, and EM never gets there.
"""

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from dgmrf.core.observations import Mask
from dgmrf.inference.posterior import Posterior
from dgmrf.methods.graph.em import GraphParameters
from dgmrf.methods.graph.factorised import FactorisedPosterior, SparsePrior
from dgmrf.methods.graph.node_values import MEAN_TOLERANCE, TREND_RIDGE, NodeValues
from dgmrf.methods.graph.prior import GraphStep

# Where no source is given, a tuned number here was set by judgement.

# The noise variance over the prior's own between neighbouring values is sought between these powers of ten.
_LOG_NOISE_LIMITS = (-3, 1.5)
_LOG_NOISE_TOLERANCE = 0.3
_LEAST_VARIANCE = 1e-7
# 1 + β, by order. It keeps the level of a part with no value finite, and the factorisation accurate.
_LEAST_SLACK = {1: 1e-9, 2: 1e-6}
_RANGES_IN_SPACINGS = (8, 2)  # that a prior of order 2 may have; without one, it overshoots in a wide gap


def intrinsic_posterior(
    values: NodeValues, parameters: GraphParameters, sigma: float, mask: np.ndarray, factorise: bool
) -> Posterior:
    """Return the posterior given the nodes of `mask`."""
    (step,) = parameters.steps
    prior = SparsePrior.of_order(parameters.intrinsic_order, values.graph, step)
    observations = Mask(values.y * mask, mask, sigma * values.relative_noise)
    kind = FactorisedPosterior if factorise else Posterior
    return kind(prior, observations, values.regressors_without_degrees, TREND_RIDGE)


def fit_intrinsic(
    values: NodeValues,
    order: int,
    hold_outs: Sequence[np.ndarray],
    spacing: float,
    stated_sigma: float | None,
    factorise: bool,
) -> GraphParameters:
    """Return the prior of that order with the least squared error on the hold-outs.

    `spacing` is the usual number of edges between neighbouring values.
    """

    def unscaled(log_noise: float, slack: float) -> GraphParameters:
        """Its α is such that the field changes by about one from value to value."""
        alpha = spacing ** (order - 1)
        return GraphParameters([list(GraphStep(alpha, slack - 1, 0.5))], 10 ** (log_noise / 2), order)

    def errors(parameters: GraphParameters, mask: np.ndarray) -> np.ndarray:
        posterior = intrinsic_posterior(values, parameters, parameters.sigma, mask, factorise)
        return values.y - posterior.mean(MEAN_TOLERANCE).x

    def loss(log_noise: float, slack: float = _LEAST_SLACK[order]) -> float:
        parameters = unscaled(log_noise, slack)
        return sum(np.square(errors(parameters, values.mask & ~each)[each]).sum() for each in hold_outs)

    options = {"xatol": _LOG_NOISE_TOLERANCE}
    best = optimize.minimize_scalar(loss, bounds=_LOG_NOISE_LIMITS, method="bounded", options=options)
    losses = {_LEAST_SLACK[order]: best.fun}
    if order == 2:
        slacks = [1 / (1 + (spacing * length) ** 2) for length in _RANGES_IN_SPACINGS]
        losses |= {slack: loss(best.x, slack) for slack in slacks}
    parameters = unscaled(float(best.x), min(losses, key=losses.__getitem__))

    # Only the ratio of the noise to the prior has been chosen. The likeliest size of both is √(yᵀ C⁻¹ y / n).
    weighted = values.y * errors(parameters, values.mask) / (parameters.sigma * values.relative_noise) ** 2
    size = max(float(weighted[values.mask].mean()), _LEAST_VARIANCE) ** 0.5
    if stated_sigma is not None:
        size = stated_sigma / parameters.sigma
    (step,) = parameters.steps
    return GraphParameters([list(step._replace(alpha=step.alpha / size))], size * parameters.sigma, order)
