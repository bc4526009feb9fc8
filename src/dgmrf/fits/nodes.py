"""The fit of `fill` on a graph: stochastic EM at a few depths, which hold-outs then choose among."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csgraph

from dgmrf.errors import FitError
from dgmrf.kernels.noise import white_noise
from dgmrf.kernels.threads import thread_map
from dgmrf.methods.graph.prior import Graph, GraphChain, GraphStep
from dgmrf.model.grid import Slice
from dgmrf.model.nodes import Nodes
from dgmrf.model.parameters import GraphModel
from dgmrf.model.predictive_sd import Terms, calibrate, tails_of
from dgmrf.model.warp import quantile
from dgmrf.observations.gaps import held_out_nodes, hops
from dgmrf.scores import gaussian_crps, reliability

DEPTHS = (3, 2, 1)
_MOST_NODES, _MOST_EDGES = 20_000, 500_000  # to learn from
_MOMENTUM, _STEP, _STIFFEST = 0.6, 1e-4, 4.0


def learn_nodes(part: Slice, graph: Graph, rounds: int, noise: float | None, seed: int) -> GraphModel:
    """So few numbers cannot remember a node, so the hold-outs are among those that were learned from."""
    values, features = part.values.ravel(), [each[part.index, 0] for each in part.scene.covariates]
    rng = np.random.default_rng(seed)
    if (some := _region(graph, np.isfinite(values), rng)) is not None:
        graph, values, features = (
            Graph(graph.weights[some][:, some]),
            values[some],
            [each[some] for each in features],
        )
    nodes, seen = Nodes(graph, values, features), np.isfinite(values)
    hidden, _ = held_out_nodes(graph.weights, seen, rng), graph.spectrum

    def trial(depth: int) -> tuple[float, GraphModel | None]:
        model = _em(nodes, depth, rounds, None if noise is None else max(noise / nodes.scale, 1e-3), seed)
        try:
            posterior = nodes.posterior(
                [GraphStep(*each) for each in model.layers], model.sigma, 64, nodes.mask & ~hidden
            )
            mean, sd, _ = nodes.moments(posterior, model, 8, seed)
        except FitError:
            return np.inf, None
        error, sd = (mean - nodes.y.ravel())[hidden], sd[hidden]
        terms = Terms(np.log(sd), np.c_[np.ones(len(sd)), nodes.log_degrees[hidden]])
        widening = calibrate(terms, error, len(sd), 0, np.zeros(2))
        sd, mae = terms.sd(widening), float(np.abs(error).mean())
        tails, depths = tails_of(error / sd), hops(graph.weights, seen & ~hidden)[hidden].clip(max=1e3)
        checks = reliability(error, partial(quantile, 0 * sd, sd, warp=None, tails=tails), depths)
        model = replace(
            model, widening=widening.tolist(), noise=model.sigma * nodes.scale, tails=tails, checks=checks
        )
        # A tie goes to the deeper model, which contains the others.
        crps = float(gaussian_crps(error, sd).mean()) * (1 - 0.003 * depth)
        return crps, replace(model, expected_mae=mae * nodes.scale, mae_per_sd=mae / float(sd.mean()))

    best = min(thread_map(trial, DEPTHS), key=lambda each: each[0])[1]
    if best is None:
        raise FitError("The solver did not converge on this graph at any depth. Give a larger noise level.")
    return best


def _region(graph: Graph, seen: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """Of a large graph, the nodes around a few that are observed."""
    count = int(min(_MOST_NODES, _MOST_EDGES * graph.size / max(graph.weights.nnz, 1)))
    if graph.size <= 1.5 * count:
        return None
    starts = rng.choice(np.flatnonzero(seen), 4)
    near = np.argsort(
        csgraph.dijkstra(graph.weights, indices=starts, unweighted=True, min_only=True), kind="stable"
    )
    return np.sort(near[:count]) if seen[near[:count]].sum() >= min(500, seen.sum()) else None


def _steps(p: np.ndarray, typical: float) -> list[GraphStep]:
    """From log α, then each layer's artanh β and γ. α is that of a node of `typical` degree."""
    gammas = p[2::2].tolist()
    return [
        GraphStep(float(np.exp(p[0] / len(gammas)) / typical**g), float(np.tanh(b)), g)
        for b, g in zip(p[1::2], gammas, strict=True)
    ]


def _em(nodes: Nodes, depth: int, rounds: int, noise: float | None, seed: int) -> GraphModel:
    """Each round is one draw and one Gauss–Newton step. Momentum makes up for EM's short steps."""
    graph, typical = nodes.graph, float(np.exp(np.log(nodes.graph.degrees).mean()))
    p = np.r_[
        0.5, np.c_[[-1.5, -0.3, 0.2][:depth], np.full(depth, 0.3 / depth)].ravel(), np.log(noise or 0.3)
    ]
    low, high = np.r_[-5, [-_STIFFEST, -1] * depth, -5], np.r_[9, [_STIFFEST, 1] * depth, 0.5]
    velocity, history, u, shifts = 0 * p, [], nodes.y, _STEP * np.eye(len(p) - 1)
    for index in range(rounds):
        posterior = nodes.posterior(_steps(p[:-1], typical), float(np.exp(p[-1])))
        u = posterior.mean(0.05, 200, u).x
        drawn = posterior.draw((seed, index, 5), 0.1, 200).solve.x
        spread = (
            posterior.trend.root @ white_noise(posterior.trend.root.shape[1:], (seed, index, 6))
        ) @ posterior.trend.covariates
        pair = np.stack([posterior.detrend(u + sign * drawn).ravel() - sign * spread for sign in (1, -1)], 1)

        def terms(q: np.ndarray, pair: np.ndarray = pair) -> tuple[np.ndarray, float]:
            chain = GraphChain(graph, _steps(q, typical))
            return chain.forward(pair).ravel() / np.sqrt(2), chain.log_det()

        (z, log_det), moved = terms(p[:-1]), [terms(p[:-1] + shift) for shift in shifts]
        jacobian = np.array([each - z for each, _ in moved]) / _STEP
        gradient = np.array([each - log_det for _, each in moved]) / _STEP - jacobian @ z
        step = np.linalg.solve(2 * jacobian @ jacobian.T + 3 * np.eye(len(gradient)), gradient)
        misfit = np.mean(((u - nodes.y) ** 2 + drawn**2)[nodes.mask])
        step = np.r_[step, 0 if noise else 2 * (np.log(misfit) / 2 - p[-1])]
        velocity = _MOMENTUM * velocity + step / max(1, 3 * np.abs(step).max())
        p = (p + velocity).clip(low, high)
        p[-1] = np.log(noise) if noise else p[-1]
        history.append(p)
    p = np.mean(history[-(rounds // 4 + 1) :], axis=0)
    return GraphModel([list(step) for step in _steps(p[:-1], typical)], float(np.exp(p[-1])))
