import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dgmrf.core.observations import Mask
from dgmrf.fits.stacked.members import variogram_member
from dgmrf.inference.cg import conjugate_gradients
from dgmrf.inference.posterior import Posterior
from dgmrf.kernels.pyramid import coarsen, down_and_up, refine
from dgmrf.methods.deep.chain import Chain
from dgmrf.methods.stacked.pool import Pool
from dgmrf.model.parameters import Variogram
from dgmrf.prior import PlusFilter, build_prior
from dgmrf.training.fits.problem import Dgmrf


def dense(matrix):
    def multiply(x, out):
        out[:] = matrix @ x
        return float(x @ out)

    return multiply


@given(st.integers(1, 30), st.integers(0, 100))
def test_cg_reaches_float64_accuracy(size, seed):
    rng = np.random.default_rng(seed)
    root, rhs = rng.normal(size=(size, size)), rng.normal(size=size)
    matrix = root @ root.T + 0.1 * np.eye(size)
    solve = conjugate_gradients(dense(matrix), dense(np.eye(size)), rhs, np.zeros(size), 1e-11).require()
    np.testing.assert_allclose(solve.x, np.linalg.solve(matrix, rhs), atol=1e-8)


def test_cg_reports_an_indefinite_or_broken_matrix():
    for matrix in (-np.eye(3), np.full((3, 3), np.nan)):
        assert not conjugate_gradients(
            dense(matrix), dense(np.eye(3)), np.ones(3), np.zeros(3), 1e-6
        ).converged


@given(st.integers(1, 21), st.integers(1, 21))
def test_restriction_is_the_transpose_of_prolongation_which_keeps_constants(rows, columns):
    rng = np.random.default_rng(0)
    fine = rng.normal(size=(rows, columns))
    coarse = rng.normal(size=coarsen(fine).shape)
    assert abs((coarsen(fine) * coarse).sum() - (fine * refine(coarse, fine.shape)).sum()) < 1e-4
    np.testing.assert_allclose(refine(np.ones_like(coarse), fine.shape), 1)


@given(st.integers(1, 21), st.integers(2, 21))
def test_all_levels_in_one_call_match_their_recursion(rows, columns):
    rng, shapes = np.random.default_rng(0), [(rows, columns)]
    while shapes[-1] != (1, 1):
        shapes.append(coarsen(np.zeros(shapes[-1])).shape)
    gains, gates = ([rng.random(shape, "f4") for shape in shapes] for _ in range(2))

    def recursion(x, k):
        if k == len(shapes) - 1:
            return gains[k] * x
        return gains[k] * x + gates[k] * refine(recursion(coarsen(gates[k] * x), k + 1), x.shape)

    levels = np.column_stack([np.cumsum([0, *np.prod(shapes[:-1], 1)]), shapes])
    flat = [np.concatenate(each, axis=None) for each in (gains, gates)]
    x, out = rng.random((2, rows, columns), "f4")
    product = down_and_up(levels, *flat, np.empty((2, len(flat[0])), "f4"), x, out)
    np.testing.assert_allclose(out, recursion(x, 0), rtol=1e-5)
    np.testing.assert_allclose(product, (x * out).sum(), rtol=1e-5)


def test_iterations_hardly_grow_with_the_gap():
    smooth = variogram_member(Variogram(1, 1.5, 1, 0, 1, 0), 5, False)
    pool, distance = (
        Pool(np.array(smooth.taps), np.ones((1, 200, 200), "f4")),
        np.hypot(*np.indices((200, 200)) - 100),
    )
    small, large = (
        Posterior(pool, Mask(np.zeros(pool.shape), distance[None] > radius, smooth.noise_variance**0.5))
        .draw((0,), 1e-3)
        .solve.require()
        .iterations
        for radius in (20, 80)
    )
    assert large < 1.6 * small


def test_draws_are_accurate_at_the_usual_tolerance_where_a_trend_lifts_a_pinned_border():
    prior = Chain(Dgmrf(build_prior(PlusFilter, 1, intrinsic=True), 1).steps(), (1, 120, 120))
    mask = np.ones(prior.shape, bool)
    mask[:, :40] = mask[:, -10:] = mask[..., :10] = mask[..., -10:] = False
    ramp = np.broadcast_to(np.linspace(-1, 1, 120), prior.shape)
    posterior = Posterior(prior, Mask(0.0 * mask, mask, 0.01), np.stack([ramp**0, ramp, ramp.mT]), 1e-4)
    usual, exact = (
        np.array([posterior.draw((0, k), tolerance).solve.require().x for k in range(4)])
        for tolerance in (3e-3, 1e-6)
    )
    assert np.linalg.norm(usual - exact) < 0.03 * np.linalg.norm(exact)


def test_rbmc_is_far_closer_than_plain_monte_carlo_where_most_cells_are_observed():
    prior = Chain(Dgmrf(build_prior(PlusFilter, 2), 1).steps(), (1, 6, 8))
    mask = np.random.default_rng(0).random(prior.shape) < 0.6
    posterior, root = Posterior(prior, Mask(0.0 * mask, mask, 0.1)), np.eye(48).reshape(-1, *prior.shape)
    root = np.array([prior.apply(unit).ravel() for unit in root])
    exact = np.linalg.inv(root @ root.T + np.diag(100.0 * mask.ravel())).diagonal()
    variances = (posterior.variance(500, lambda k: posterior.draw((k,), 3e-3), how) for how in ("rbmc", "mc"))
    rbmc, mc = (np.abs(each.ravel() / exact - 1).mean() for each in variances)
    assert rbmc < mc / 2
