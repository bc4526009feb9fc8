import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dgmrf.engine.members import variogram_member
from dgmrf.engine.model import Variogram
from dgmrf.engine.pool import Pool
from dgmrf.inference.cg import conjugate_gradients
from dgmrf.inference.system import System
from dgmrf.kernels.pyramid import coarsen, down_and_up, refine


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
    pool, distance = Pool(smooth, np.ones((1, 200, 200), "f4")), np.hypot(*np.indices((200, 200)) - 100)
    small, large = (
        System(pool, (distance[None] > radius) / smooth.noise_variance)
        .draw((0,), 1e-3)
        .solve.require()
        .iterations
        for radius in (20, 80)
    )
    assert large < 1.6 * small
