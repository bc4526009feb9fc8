"""The plus filters against the paper's propositions and its supplement."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dgmrf.prior import MaternFilter, PlusFilter, Role, build_prior


def matrix_of(prior, shape):
    cells = int(np.prod(shape))
    return prior.linear(torch.eye(cells, dtype=torch.float64).reshape(-1, *shape)).detach().flatten(1).T


@given(st.lists(st.floats(-2, 2), min_size=6, max_size=6))
def test_plus_filters_have_real_positive_eigenvalues(values):
    prior = build_prior(PlusFilter, bias=False)
    torch.nn.utils.vector_to_parameters(torch.tensor(values, dtype=torch.float64), prior.parameters())
    eigenvalues = torch.linalg.eigvals(matrix_of(prior, (1, 3, 4)))
    assert eigenvalues.real.min() > 0
    assert eigenvalues.imag.abs().max() < 1e-6


def test_the_plus_filter_is_the_supplements():
    rho1, rho2, rho3, rho4, rho5, rho6 = 0.3, -0.2, -0.9, 0.5, 0.4, -0.7
    filter = PlusFilter(Role())
    values = {"strength": [rho2, rho1], "coupling": [rho5, rho3], "skew": [rho6, rho4]}
    filter.load_state_dict({name: torch.tensor(value) for name, value in values.items()})
    taps = dict(zip(filter.offsets, filter.taps().tolist(), strict=True))
    a1, a2, a3, a4, a5 = (taps[offset] for offset in [(0, 0), (0, -1), (-1, 0), (0, 1), (1, 0)])
    across, down = np.logaddexp(0, [rho1, rho2])
    assert a1 == pytest.approx(across + down)
    assert (a2 * a4, a4 / a2) == pytest.approx(((across * np.tanh(rho3) / 2) ** 2, np.exp(rho4)))
    assert (a3 * a5, a5 / a3) == pytest.approx(((down * np.tanh(rho5) / 2) ** 2, np.exp(rho6)))
    assert a2 < 0 < a3


def test_the_presets_are_proposition_1():
    path = 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)
    laplacian = np.kron(path, np.eye(5)) + np.kron(np.eye(5), path)
    thin_plate = build_prior(MaternFilter, bias=False)
    matern = build_prior(partial(MaternFilter, kappa2=0.3, tau=2), 2, bias=False)
    shifted = 0.3 * np.eye(25) + laplacian
    np.testing.assert_allclose(matrix_of(thin_plate, (1, 5, 5)), laplacian)
    np.testing.assert_allclose(matrix_of(matern, (1, 5, 5)), 2 * shifted @ shifted)
    assert not list(matern.parameters())
