"""Every implementation of a contract, beside its dense form. A new one is one more entry here."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
import torch
from scipy import fft, sparse

from dgmrf.core.observations import Mask, Observations, WeightedSums
from dgmrf.core.prior import LinearPrior
from dgmrf.methods.deep.activation import Activation
from dgmrf.methods.deep.chain import Chain
from dgmrf.methods.deep.flow import Flow, Tangent
from dgmrf.methods.graph.prior import Graph, GraphChain, GraphStep
from dgmrf.methods.series.prior import Frequencies, SpaceTime
from dgmrf.methods.stacked.pool import Pool
from dgmrf.prior import PlusFilter, SeqFilter, build_prior

GRID = (8, 12)
SEQ3 = partial(SeqFilter, size=3)


class PriorCase(NamedTuple):
    """A prior, and the same as z = G x + b on flat fields."""

    fast: LinearPrior
    G: np.ndarray
    b: np.ndarray


class ObservationsCase(NamedTuple):
    """Observations, and the same as y = H x + noise of precision W, on flat fields."""

    fast: Observations
    H: np.ndarray
    W: np.ndarray
    y: np.ndarray


@torch.no_grad()
def chain(**options):
    """Its dense form comes from the torch layers, which tests/prior holds to the definition."""
    layers = build_prior(**options)
    torch.manual_seed(0)
    for parameter in layers.parameters():
        parameter += 0.05 * torch.randn_like(parameter)
    shape = (options.get("bands", 1), *GRID)
    cells = np.prod(shape)
    impulses_then_zero = torch.eye(cells + 1, cells, dtype=torch.float64).view(-1, *shape)
    z = torch.pixel_shuffle(layers(impulses_then_zero), layers.period).flatten(1).numpy()
    b = z[-1]
    return PriorCase(Chain(layers.plain_steps(), shape), G=(z[:-1] - b).T, b=b)


def tangent():
    """Of one layer, where its diagonal is exact."""
    linear = chain(filter=SEQ3)
    shape = linear.fast.shape
    flow = Flow([*linear.fast.steps, Activation(0.5, 0.7, 1)], shape)
    x = np.random.default_rng(0).normal(size=shape)
    stencil, slopes = flow.linearise(x, np.ones(shape)).jacobian
    slopes = np.round(16 * slopes) / 16  # so that their squares are exact in float32
    G = slopes.reshape(-1, 1) * linear.G
    return PriorCase(Tangent(flow, [stencil, slopes]), G, np.zeros(len(G)))


def pool(regimes, intrinsic):
    """Of random 5×5 filters, with random weights."""
    rng = np.random.default_rng(0)
    taps = rng.normal(size=(regimes, 2, 13)) / 4
    wanted_sum = 0 if intrinsic else 0.5
    taps[..., 0] -= taps.sum(-1) - wanted_sum
    prior = Pool(taps, rng.uniform(0.5, 2, (regimes, *GRID)).astype("f4"))

    rows, columns = GRID
    blocks = []
    for term, term_taps in zip(prior.terms, prior.taps, strict=True):
        shifts = [np.kron(np.eye(rows, k=dy), np.eye(columns, k=dx)) for dy, dx in term.offsets]
        root_weights = np.sqrt(prior.weight_maps[term.map_index].astype(float))
        blocks.append(root_weights.reshape(-1, 1) * np.tensordot(term_taps, shifts, 1))
    G = np.concatenate(blocks)
    return PriorCase(prior, G, np.zeros(len(G)))


def spacetime():
    """Of three dates, with a random covariance in each band."""
    rng = np.random.default_rng(0)
    frequencies = Frequencies(6, 8)
    roots = np.tril(rng.normal(size=(len(frequencies.bands), 3, 3)) / 3, -1) + np.eye(3) / 3
    power = np.maximum(frequencies.length, 0.2) ** -3

    down, across = (fft.dct(np.eye(cells), norm="ortho", axis=0) for cells in frequencies.shape)
    cosines = np.kron(down, across)[frequencies.order]
    G = 0
    for band, root in zip(frequencies.bands, roots, strict=True):
        in_space = cosines[band].T / np.sqrt(power[band]) @ cosines[band]
        G = G + np.kron(np.linalg.inv(root), in_space)
    return PriorCase(SpaceTime(frequencies, power, roots @ roots.transpose(0, 2, 1)), G, np.zeros(len(G)))


def graph():
    """Weighted, with hubs, two components and a node on its own."""
    rng = np.random.default_rng(0)
    nodes = 48
    strengths = rng.random((nodes, nodes))
    is_edge = rng.random((nodes, nodes)) < 6 / (5 + np.arange(nodes)[:, None])  # the first nodes are hubs
    weights = np.triu(strengths * is_edge, 1)
    weights[:40, 40:] = 0
    weights[:, -1] = 0
    weights = (weights + weights.T) / weights[weights > 0].mean()
    degrees = np.where(weights.any(1), weights.sum(1), 1)[:, None]

    steps = [GraphStep(1.5, -0.8, 0.4, 0.1), GraphStep(0.7, 0.3, 0.2, -0.2)]
    G = np.eye(nodes)
    b = np.zeros(nodes)
    for step in steps:
        layer = step.alpha * degrees**step.gamma * (np.eye(nodes) + step.beta * weights / degrees)
        G = layer @ G
        b = layer @ b + step.bias
    return PriorCase(GraphChain(Graph(sparse.csr_array(weights)), steps), G, b)


PRIORS = {
    "graph": graph,
    "spacetime": spacetime,
    "plus": partial(chain, filter=PlusFilter, depth=2),
    "seq": partial(chain, filter=SeqFilter, depth=3),
    "intrinsic": partial(chain, filter=SEQ3, intrinsic=True),
    "bands": partial(chain, filter=SEQ3, depth=2, bands=2, mixing=True),
    "squeezed": partial(chain, filter=SEQ3, depth=2, channels=4, intrinsic=True),
    "tangent": tangent,
    "pool": partial(pool, regimes=2, intrinsic=True),
    "stationary pool": partial(pool, regimes=1, intrinsic=False),
}


def mask(shape, least_sd=0.05):
    rng = np.random.default_rng(1)
    observed = rng.random(shape) < 0.6
    sd = rng.uniform(least_sd, 4 * least_sd, shape)
    y = rng.normal(size=shape) * observed
    precision = observed / sd**2
    return ObservationsCase(Mask(y, observed, sd), np.eye(y.size), np.diag(precision.ravel()), y.ravel())


def weighted_sums(shape, least_sd=0.05):
    rng = np.random.default_rng(1)
    matrix = sparse.random_array((50, np.prod(shape)), density=0.04, random_state=rng)
    sd = rng.uniform(least_sd, 4 * least_sd, 50)
    y = rng.normal(size=50)
    return ObservationsCase(WeightedSums(y, matrix, sd, shape), matrix.toarray(), np.diag(sd**-2), y)


@pytest.fixture(params=PRIORS)
def prior(request):
    """Each `PriorCase` in turn."""
    return PRIORS[request.param]()


@pytest.fixture(params=[mask, weighted_sums])
def observe(request):
    """In turn, each function that makes an `ObservationsCase` for fields of a given shape."""
    return request.param
