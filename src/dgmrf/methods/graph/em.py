"""Stochastic EM for the layers of a graph's prior, G = α D^γ (I + β D⁻¹ W), and for the noise.

Each round draws the field from its posterior, and takes one Gauss–Newton step up log det G − ½ ‖G x‖².
Momentum makes up for EM's short steps, and the last rounds are averaged.
"""

from dataclasses import dataclass

import numpy as np

from dgmrf.inference.posterior import Posterior
from dgmrf.kernels.noise import white_noise
from dgmrf.methods.contract import Parameters, are_finite, are_positive, require
from dgmrf.methods.graph.node_values import NodeValues
from dgmrf.methods.graph.prior import Graph, GraphChain, GraphStep

# Where no source is given, a tuned number here was set by judgement.

# Where the unknowns start, for standardised values: a smooth first layer, and others near the identity.
_FIRST_LOG_ALPHA = 0.5
_FIRST_ARTANH_BETAS = (-1.5, -0.3, 0.2)
_FIRST_TOTAL_GAMMA = 0.3
_FIRST_SIGMA = 0.3
# Their limits, which keep the solver's work in bounds.
_LOG_ALPHA_LIMITS = (-5, 9)
_ARTANH_BETA_LIMITS = (-4, 4)
_GAMMA_LIMITS = (-1, 1)
_LOG_SIGMA_LIMITS = (-5, 0.5)

# These were set by judgement, with an eye on the benchmark graphs.
_MOMENTUM = 0.6
_DAMPING = 3  # added to the curvature, for the directions that the data leave open
_STEPS_A_UNIT = 3  # no unknown moves by more than one over this in a round, before momentum
_AVERAGED_SHARE = 0.25  # of the rounds

_DIFFERENCE = 1e-4  # for the derivatives
# A round's solves may be rough, since the next round starts from them.
_MEAN_TOLERANCE = 0.05
_DRAW_TOLERANCE = 0.1
_MOST_ITERATIONS = 200
# They key the random numbers.
_FIELD_DRAW = 5
_TREND_DRAW = 6


@dataclass(frozen=True)
class GraphParameters(Parameters):
    """The prior of standardised values on a graph."""

    layers: list[list[float]]  # the fields of a `GraphStep` for each: α, β, γ and the bias
    sigma: float  # the sd of the noise
    intrinsic_order: int = 0  # 1 or 2, if the only layer stands for a prior of `intrinsic.py`

    @property
    def steps(self) -> list[GraphStep]:
        """The layers, as the prior takes them."""
        return [GraphStep(*layer) for layer in self.layers]

    @property
    def name(self) -> str:
        """What a report calls it."""
        if self.intrinsic_order:
            return f"graph, intrinsic of order {self.intrinsic_order}"
        return f"graph, {len(self.layers)} layers"

    def check(self) -> None:
        """Raise ValueError if a layer is not invertible."""
        require(self.layers, are_positive(self.sigma))
        for step in self.steps:
            require(are_finite(*step), step.alpha > 0, abs(step.beta) < 1)
        require(self.intrinsic_order in (0, 1, 2))
        require(self.intrinsic_order == 0 or (len(self.layers) == 1 and self.steps[0].beta < 0))


def fit_layers(
    values: NodeValues, depth: int, rounds: int, sigma: float | None, seed: int
) -> GraphParameters:
    """Run EM for a prior of that depth. The noise `sigma` is learned too if it is None."""
    coding = _Coding(values.graph, depth)
    unknowns = np.append(coding.start, np.log(sigma or _FIRST_SIGMA))  # the last is log σ
    limits = [*coding.limits, _LOG_SIGMA_LIMITS if sigma is None else (unknowns[-1], unknowns[-1])]
    velocity = np.zeros(len(unknowns))
    mean = values.y
    history = []
    for round_number in range(rounds):
        *of_layers, log_sigma = unknowns
        posterior = values.posterior(coding.steps(np.array(of_layers)), float(np.exp(log_sigma)))
        mean = posterior.mean(_MEAN_TOLERANCE, _MOST_ITERATIONS, mean).x
        error = posterior.draw((seed, round_number, _FIELD_DRAW), _DRAW_TOLERANCE, _MOST_ITERATIONS).solve.x

        fields = _opposite_draws(posterior, mean, error, (seed, round_number, _TREND_DRAW))
        layer_step = _gauss_newton_step(coding, np.array(of_layers), fields)
        misfit = np.mean(((mean - values.y) ** 2 + error**2)[values.mask])
        sigma_step = np.log(misfit) / 2 - log_sigma if sigma is None else 0
        step = np.append(layer_step, sigma_step)

        velocity = _MOMENTUM * velocity + step / max(1, _STEPS_A_UNIT * np.abs(step).max())
        unknowns = (unknowns + velocity).clip(*np.transpose(limits))
        history.append(unknowns)
    *of_layers, log_sigma = np.mean(history[-int(_AVERAGED_SHARE * rounds + 1) :], axis=0)
    layers = [list(step) for step in coding.steps(np.array(of_layers))]
    return GraphParameters(layers, float(np.exp(log_sigma)))


class _Coding:
    """The layers as one vector of unknowns: log α of them all, then each one's artanh β and γ."""

    def __init__(self, graph: Graph, depth: int) -> None:
        self.graph = graph
        self.depth = depth
        # α is coded as the gain at a node of typical degree, so that a change in γ does not move it.
        self.typical_degree = float(np.exp(np.log(graph.degrees).mean()))
        of_layers = [(beta, _FIRST_TOTAL_GAMMA / depth) for beta in _FIRST_ARTANH_BETAS[:depth]]
        self.start = np.append(_FIRST_LOG_ALPHA, of_layers)
        self.limits = [_LOG_ALPHA_LIMITS, *[_ARTANH_BETA_LIMITS, _GAMMA_LIMITS] * depth]

    def steps(self, unknowns: np.ndarray) -> list[GraphStep]:
        gain = np.exp(unknowns[0] / self.depth)
        return [
            GraphStep(float(gain / self.typical_degree**gamma), float(np.tanh(artanh_beta)), gamma)
            for artanh_beta, gamma in unknowns[1:].reshape(self.depth, 2).tolist()
        ]

    def prior(self, unknowns: np.ndarray) -> GraphChain:
        return GraphChain(self.graph, self.steps(unknowns))


def _opposite_draws(
    posterior: Posterior, mean: np.ndarray, error: np.ndarray, key: tuple[int, ...]
) -> np.ndarray:
    """(nodes, 2): the field less its trend, on each side of its mean.

    Together they have less noise than one.
    """
    trend = posterior.trend
    trend_error = trend.root @ white_noise(trend.root.shape[1:], key) @ trend.covariates
    draws = [posterior.detrend(mean + sign * error).ravel() - sign * trend_error for sign in (1, -1)]
    return np.stack(draws, axis=1)


def _gauss_newton_step(coding: _Coding, unknowns: np.ndarray, fields: np.ndarray) -> np.ndarray:
    def innovations(prior: GraphChain) -> np.ndarray:
        return prior.forward(fields).ravel() / np.sqrt(fields.shape[1])

    prior = coding.prior(unknowns)
    moved = [coding.prior(unknowns + shift) for shift in _DIFFERENCE * np.eye(len(unknowns))]
    z = innovations(prior)
    jacobian = np.array([innovations(each) - z for each in moved]) / _DIFFERENCE
    log_det_gradient = (np.array([each.log_det() for each in moved]) - prior.log_det()) / _DIFFERENCE
    # At the optimum the log-determinant curves about as much as the squares do, hence the two.
    curvature = 2 * jacobian @ jacobian.T + _DAMPING * np.eye(len(unknowns))
    return np.linalg.solve(curvature, log_det_gradient - jacobian @ z)
