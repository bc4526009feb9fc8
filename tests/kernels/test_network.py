import os
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgmrf.core.geometry import FARTHEST_TAP
from dgmrf.kernels.network import Network
from dgmrf.kernels.sweep import RowBand


@st.composite
def networks(draw):
    """With runs of every length, scaled planes, probes, and any planes as outputs."""
    network = Network(draw(st.integers(1, 2)))
    for _ in range(draw(st.integers(1, 3))):
        source = st.integers(0, len(network.planes) - 1)
        step = st.integers(-4, 4)
        columns = draw(st.lists(st.tuples(source, step, step, st.integers(1, 9)), max_size=3))
        taps = [(s, dy, dx) for s, top, dx, length in columns for dy in range(top, min(top + length, 5))]
        plane = network.add(taps, scale=draw(st.integers(-1, 1)))
        network.planes[plane].probes = draw(st.lists(st.tuples(source, step, step), max_size=2))
    network.set_outputs(draw(st.permutations(range(len(network.planes))))[:2])
    return network


def by_definition(network, weights, biases, inputs, scales):
    planes = []
    sums = []
    weights = iter(weights)

    def shifted(source, dy, dx):
        return np.roll(np.pad(planes[source], 4), (-dy, -dx), (0, 1))[4:-4, 4:-4]

    for plane, bias in zip(network.planes, biases, strict=True):
        values = np.full(inputs.shape[1:], float(bias)) if plane.input < 0 else inputs[plane.input]
        values = values + sum(next(weights) * shifted(*tap) for tap in plane.taps)
        planes.append(values if plane.scale < 0 else values * scales[plane.scale])
        sums += [(planes[-1] * shifted(*probe)).sum() for probe in plane.probes]
    order = np.argsort([plane.output for plane in network.planes])[-2:]
    return np.array(planes)[order], sums


@given(
    network=networks(),
    height=st.integers(1, 40),
    width=st.integers(1, 150),
    cut=st.integers(0, 40),
    dtype=st.sampled_from(["f4", "f8"]),
    share_of_zeros=st.sampled_from([0, 0.7]),  # runs with no weight are dropped
)
def test_any_network_in_any_bands_matches_the_definition(network, height, width, cut, dtype, share_of_zeros):
    rng = np.random.default_rng(0)
    weights = rng.uniform(-0.4, 0.4, sum(len(plane.taps) for plane in network.planes)).astype(dtype)
    weights[rng.random(len(weights)) < share_of_zeros] = 0
    biases = rng.normal(size=len(network.planes)).astype(dtype)
    inputs = rng.normal(size=(len(network.inputs), height, width)).astype(dtype)
    scales = rng.uniform(size=(2, height, width)).astype("f4")
    expected, expected_sums = by_definition(network, weights, biases, inputs, scales)
    close = {"atol": 1e-4 if dtype == "f4" else 1e-12, "rtol": 0}
    bound = network.bind(weights, (height, width), biases, scales)
    sums = 0
    for first, end in pairwise(sorted({0, min(cut, height), height})):
        guarded, wanted = np.full((2, 4, height, width), 7, dtype)
        sums += bound.run_band(inputs[None], guarded[None, 1:3], RowBand(first, end))[0]
        wanted[1:3, first:end] = expected[:, first:end]  # and nothing else is written
        np.testing.assert_allclose(guarded, wanted, **close)
    np.testing.assert_allclose(sums, expected_sums, atol=close["atol"] * inputs.size)


@pytest.mark.slow
def test_the_same_holds_without_wide_vectors(tmp_path):
    test = f"{__file__}::{test_any_network_in_any_bands_matches_the_definition.__name__}"
    environment = {**os.environ, "NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-m", "pytest", "-q", test], env=environment, check=True)


def test_an_array_with_strides_is_refused():
    with pytest.raises(ValueError, match="contiguous"):
        Network(1).run(np.empty(0), np.zeros((1, 1, 4, 4)).swapaxes(2, 3), np.empty((1, 0, 0, 0)))


def test_a_bound_network_refuses_a_grid_of_another_size():
    with pytest.raises(ValueError, match="do not match"):
        Network(1).bind(np.empty(0), (4, 4)).run(np.zeros((1, 1, 4, 5)), np.empty((1, 0, 0, 0)))


def shifted_by(columns, field):
    network = Network(1)
    network.set_outputs([network.add([(0, 0, columns)])])
    out = np.empty_like(field)
    network.run(np.ones(1), field, out)
    return out


def test_the_farthest_tap_that_a_model_may_have_is_the_reach_of_the_kernel():
    field = np.random.default_rng(0).random((1, 1, 9, 32))
    padded = np.pad(field, [(0, 0), (0, 0), (0, 0), (FARTHEST_TAP, FARTHEST_TAP)])
    np.testing.assert_array_equal(shifted_by(-FARTHEST_TAP, field), padded[..., :32])
    np.testing.assert_array_equal(shifted_by(FARTHEST_TAP, field), padded[..., -32:])
    with pytest.raises(ValueError, match="at most"):
        shifted_by(FARTHEST_TAP + 1, field)


def test_mixed_dtypes_are_refused():
    with pytest.raises(ValueError, match="one dtype"):
        shifted_by(1, np.zeros((1, 1, 4, 4), np.float32))
