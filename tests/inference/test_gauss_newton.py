"""The non-linear posterior against autograd, the Gaussian posterior, and exact MCMC."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dgmrf.core.observations import Mask
from dgmrf.core.prior import stencil_matrix
from dgmrf.kernels.stencil import Stencil
from dgmrf.methods.deep.activation import Activation
from dgmrf.methods.deep.flow import Flow, Tangent
from dgmrf.methods.deep.gauss_newton import GaussNewton
from dgmrf.prior import SeqFilter, build_prior
from dgmrf.training.fits.problem import Dgmrf

SHAPE = (1, 10, 10)
FIRST = Stencil(np.array([[[1, -0.48, -0.48]]]), ((0, 0), (0, 1), (1, 0)), np.array([0.1]))
SECOND = Stencil(np.array([[[1.5, -0.3, -0.3]]]), ((0, 0), (0, -1), (-1, 0)), np.array([0.0]))
HEAVY = [FIRST, Activation(0.4, 0.6, 0.7), SECOND, Activation(0.5, 0.4, 1)]
NO_TREND = np.empty((0, *SHAPE))


def an_edge_through_a_gap():
    rng = np.random.default_rng(0)
    y = rng.normal(size=SHAPE).cumsum(1).cumsum(2) / 3 + 6 * (np.arange(10) > 4)
    observed = rng.random(SHAPE) < 0.7
    observed[:, 3:7, 3:7] = False
    return Mask(y * observed, observed, 0.01)


@given(st.floats(0.1, 8), st.floats(0.1, 8), st.floats(0.01, 5))
def test_the_activation_rises_through_zero_with_the_derivatives_of_autograd(left, right, knee):
    curve, h = (
        Activation(left, right, knee),
        torch.linspace(-20, 20, 81, dtype=torch.float64).requires_grad_(),
    )
    value, slope = curve(h)
    assert abs(value[40]) < 1e-12
    assert min(left, right, 1) - 1e-9 < slope.min() <= slope.max() < max(left, right, 1) + 1e-9
    torch.testing.assert_close(slope, torch.autograd.grad(value.sum(), h, retain_graph=True)[0])
    torch.testing.assert_close(curve.curvature(h), torch.autograd.grad(slope.sum(), h)[0])


@pytest.mark.parametrize("activation", ["smooth", "prelu"])
@pytest.mark.parametrize("options", [{"depth": 3}, {"bands": 2, "mixing": True}, {"depth": 2, "channels": 4}])
def test_the_flow_and_its_tangent_are_the_torch_layers(options, activation):
    layers = build_prior(partial(SeqFilter, size=3), activation=activation, **options)
    shape, rng = (options.get("bands", 1), 4, 6), np.random.default_rng(0)
    for parameter in layers.parameters():
        parameter.data += torch.tensor(rng.normal(0, 0.2, parameter.shape))

    def g(x):
        return torch.pixel_shuffle(layers(x), layers.period)

    x, step = rng.normal(size=(2, *shape))
    flow, tensor = Flow(Dgmrf(layers, 1).steps(), shape), torch.tensor(x[None], requires_grad=True)
    point = flow(x, np.ones(shape))
    assert_allclose(point.z, g(tensor)[0].detach(), atol=1e-9)
    assert_allclose(
        flow.gradient(point, point.z),
        torch.autograd.grad(-layers.log_density(tensor), tensor)[0][0],
        atol=1e-4,
    )
    J = torch.autograd.functional.jacobian(g, tensor).reshape(x.size, x.size).numpy()
    tangent, out = Tangent(flow, point.jacobian), np.empty(shape)
    tangent.shifted(np.ones(shape, "f4"))(step, out)
    assert_allclose(out.ravel(), J.T @ J @ step.ravel() + step.ravel(), atol=1e-4)
    assert tangent.log_det() == pytest.approx(np.linalg.slogdet(J)[1], abs=1e-4)
    assert point.log_slopes == pytest.approx(tangent.log_det() - flow.linear.log_det(), abs=1e-4)


def test_with_straight_activations_a_draw_is_the_gaussian_one():
    trend = np.array([np.ones(SHAPE), np.indices(SHAPE)[1]], float)
    posterior = GaussNewton(
        Flow([FIRST, Activation(1, 1, 1), SECOND], SHAPE), an_edge_through_a_gap(), trend, 1e-4
    )
    draw = posterior.optimum(posterior.perturbation((7,)), posterior.start(), 1e-5)
    expected = posterior.linear.mean(1e-6).x + posterior.linear.draw((7,), 1e-6).solve.x
    assert draw.solve.converged
    assert_allclose(draw.solve.x, expected, atol=2e-3)
    # Its β is a draw too: that which brings the innovations nearest to their perturbation.
    columns = np.array([posterior.flow.linear.apply(each).ravel() for each in trend]).T
    misfit = posterior.flow(expected, posterior.pinned).z - posterior.perturbation((7,))[0]
    beta = np.linalg.lstsq(columns, misfit.ravel())[0]
    assert_allclose(draw.x, expected - np.tensordot(beta, trend, 1), atol=2e-3)


def test_with_no_data_a_draw_inverts_the_network():
    flow = Flow(HEAVY, SHAPE)
    posterior = GaussNewton(flow, Mask(np.zeros(SHAPE), np.zeros(SHAPE), 1), NO_TREND, 1e-4)
    perturbation = posterior.perturbation((0,))
    draw = posterior.optimum(perturbation, posterior.start(), 1e-4)
    assert_allclose(flow(draw.x, posterior.pinned).z, perturbation[0], atol=0.01)


def test_an_unfinished_optimum_says_so():
    posterior = GaussNewton(Flow(HEAVY, SHAPE), an_edge_through_a_gap(), NO_TREND, 1e-4)
    assert not posterior.optimum(
        posterior.perturbation((0,)), posterior.start(), 1e-2, max_iterations=0
    ).solve.converged


def hamiltonian_monte_carlo(start, gap):
    """Of the gaps given the rest, on dense matrices: 64 chains, and 250 draws of each."""
    matrices = [stencil_matrix(each.weights, each.offsets, SHAPE).toarray() for each in HEAVY[::2]]

    def potential(h):
        energy, bends = 0, []
        for matrix, stencil, curve in zip(matrices, HEAVY[::2], HEAVY[1::2], strict=True):
            before = h @ matrix.T + stencil.bias
            h, slope = curve(before)
            energy, bends = energy - np.log(slope).sum(1), [(matrix, slope, curve.curvature(before)), *bends]
        energy = energy + np.square(h).sum(1) / 2
        for matrix, slope, curvature in bends:
            h = (h * slope - curvature / slope) @ matrix
        return energy, h * gap

    rng, x, draws = np.random.default_rng(0), np.tile(start.ravel(), (64, 1)), []
    for _ in range(300):
        p, step, moved = rng.normal(size=x.shape) * gap, rng.uniform(0.15, 0.35), x
        energy, force = potential(x)
        before = energy + np.square(p).sum(1) / 2
        for _ in range(10):
            p = p - step / 2 * force
            moved = moved + step * p
            energy, force = potential(moved)
            p = p - step / 2 * force
        accepted = np.log(rng.random(len(x))) < before - energy - np.square(p).sum(1) / 2
        x = np.where(accepted[:, None], moved, x)
        draws.append(x[:, gap])
    return np.concatenate(draws[50:])


def test_the_draws_are_close_to_those_of_exact_mcmc():
    seen = an_edge_through_a_gap()
    posterior, gap = GaussNewton(Flow(HEAVY, SHAPE), seen, NO_TREND, 1e-4), seen.precision.ravel() == 0
    start = posterior.start()
    exact = hamiltonian_monte_carlo(start.x, gap)
    perturbations = (sign * posterior.perturbation((k,)) for k in range(100) for sign in (1, -1))
    draws = np.array(
        [posterior.optimum(e, start, 1e-2).solve.require().x.ravel()[gap] for e in perturbations]
    )
    ours, linear = (
        np.sqrt(np.mean(((mean - exact.mean(0)) / exact.std(0)) ** 2))
        for mean in (draws.mean(0), start.x.ravel()[gap])
    )
    spread = np.mean(draws.std(0) / exact.std(0))
    print(f"Error of the mean in sds: {ours:.2f}, and {linear:.2f} if linear. Ratio of sds: {spread:.2f}")
    assert ours < 0.1 < linear / 2
    assert spread == pytest.approx(1, abs=0.06)
