"""Every implementation of a contract, beside its dense form. A new one is one more entry here."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import fft, sparse

from dgmrf.core.observations import Mask, WeightedSums
from dgmrf.methods.deep.activation import Activation
from dgmrf.methods.deep.chain import Chain
from dgmrf.methods.deep.flow import Flow, Tangent
from dgmrf.methods.graph.prior import Graph, GraphChain, GraphStep
from dgmrf.methods.series.prior import Frequencies, SpaceTime
from dgmrf.methods.stacked.pool import Pool
from dgmrf.prior import PlusFilter, SeqFilter, build_prior
from dgmrf.training.fits.problem import Dgmrf

GRID = (8, 12)
SEQ3 = partial(SeqFilter, size=3)


@torch.no_grad()
def chain(**options):
    """Its dense form comes from the torch layers, which tests/prior holds to the definition."""
    layers, shape = build_prior(**options), (options.get("bands", 1), *GRID)
    torch.manual_seed(0)
    for parameter in layers.parameters():
        parameter += 0.05 * torch.randn_like(parameter)
    cells = np.prod(shape)
    z = layers(torch.eye(cells + 1, cells, dtype=torch.float64).view(-1, *shape))
    z = torch.pixel_shuffle(z, 2) if layers.period > 1 else z
    z = z.flatten(1).numpy()
    return Chain(Dgmrf(layers, 1).steps(), shape), (z[:-1] - z[-1]).T, z[-1]


def tangent():
    """Of one layer, where its diagonal is exact."""
    rng, (linear, G, _) = np.random.default_rng(0), chain(filter=SEQ3)
    flow = Flow([*linear.steps, Activation(0.5, 0.7, 1)], linear.shape)
    jacobian = flow(rng.normal(size=linear.shape), np.ones(linear.shape)).jacobian
    jacobian[1] = np.round(16 * jacobian[1]) / 16  # so that their squares are exact in float32
    return Tangent(flow, jacobian), jacobian[1].reshape(-1, 1) * G, np.zeros(len(G))


def pool(regimes, intrinsic):
    rng = np.random.default_rng(0)
    taps = rng.normal(size=(regimes, 2, 13)) / 4
    taps[..., 0] -= taps.sum(-1) - (0 if intrinsic else 0.5)
    prior, rows = Pool(taps, rng.uniform(0.5, 2, (regimes, *GRID)).astype("f4")), []
    for (offsets, weight), own in zip(prior.terms, prior.taps, strict=True):
        shifts = [np.kron(np.eye(GRID[0], k=dy), np.eye(GRID[1], k=dx)) for dy, dx in offsets]
        rows.append(np.sqrt(prior.maps[weight].astype(float)).reshape(-1, 1) * np.tensordot(own, shifts, 1))
    return prior, np.concatenate(rows), np.zeros(len(rows) * np.prod(GRID))


def spacetime():
    rng, frequencies = np.random.default_rng(0), Frequencies(6, 8)
    roots = np.tril(rng.normal(size=(len(frequencies.bands), 3, 3)) / 3, -1) + np.eye(3) / 3
    power, G = np.maximum(frequencies.length, 0.2) ** -3, 0
    cosines = np.kron(*(fft.dct(np.eye(n), norm="ortho", axis=0) for n in (6, 8)))[frequencies.order]
    for band, root in zip(frequencies.bands, roots, strict=True):
        G = G + np.kron(np.linalg.inv(root), cosines[band].T / np.sqrt(power[band]) @ cosines[band])
    return SpaceTime(frequencies, power, roots @ roots.transpose(0, 2, 1)), G, np.zeros(len(G))


def graph():
    """Weighted, with hubs, two components and a node on its own."""
    rng = np.random.default_rng(0)
    weights = np.triu(rng.random((48, 48)) * (rng.random((48, 48)) < 6 / np.arange(5, 53)[:, None]), 1)
    weights[:40, 40:] = weights[:, -1] = 0
    weights = (weights + weights.T) / weights[weights > 0].mean()
    degrees, G, b = np.where(weights.any(1), weights.sum(1), 1)[:, None], np.eye(48), np.zeros(48)
    steps = [GraphStep(1.5, -0.8, 0.4, 0.1), GraphStep(0.7, 0.3, 0.2, -0.2)]
    for alpha, beta, gamma, bias in steps:
        layer = alpha * degrees**gamma * (np.eye(48) + beta * weights / degrees)
        G, b = layer @ G, layer @ b + bias
    return GraphChain(Graph(sparse.csr_array(weights)), steps), G, b


PRIORS = {
    "graph": graph,
    "spacetime": spacetime,
    "plus": partial(chain, filter=PlusFilter, depth=2),
    "seq": partial(chain, filter=SeqFilter, depth=3),
    "intrinsic": partial(chain, filter=SEQ3, intrinsic=True),
    "bands": partial(chain, filter=SEQ3, depth=2, bands=2, mixing=True),
    "squeezed": partial(chain, filter=SEQ3, depth=2, channels=4, intrinsic=True),
    "tangent": tangent,
    "pool": partial(pool, 2, True),
    "stationary pool": partial(pool, 1, False),
}


def mask(shape, rng):
    observed, sd = rng.random(shape) < 0.6, rng.uniform(0.05, 0.2, shape)
    return Mask(rng.normal(size=shape) * observed, observed, sd), np.eye(observed.size), observed / sd**2


def weighted_sums(shape, rng):
    matrix, sd = sparse.random_array((50, np.prod(shape)), density=0.04, rng=rng), rng.uniform(0.05, 0.2, 50)
    return WeightedSums(rng.normal(size=50), matrix, sd, shape), matrix.toarray(), sd**-2


@pytest.fixture(params=PRIORS)
def prior(request):
    return SimpleNamespace(**dict(zip(("fast", "G", "b"), PRIORS[request.param](), strict=True)))


@pytest.fixture(params=[mask, weighted_sums])
def observe(request):
    def make(shape):
        fast, H, precision = request.param(shape, np.random.default_rng(1))
        return SimpleNamespace(fast=fast, H=H, W=np.diag(precision.ravel()), y=fast.values.ravel())

    return make
