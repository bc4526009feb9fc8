import os
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgmrf.kernels import sweep
from dgmrf.kernels.network import Network


@st.composite
def networks(draw):
    """With runs of every length, scaled planes, probes, and any planes as outputs."""
    network = Network(draw(st.integers(1, 2)))
    for _ in range(draw(st.integers(1, 3))):
        source, step = st.integers(0, len(network.planes) - 1), st.integers(-4, 4)
        columns = draw(st.lists(st.tuples(source, step, step, st.integers(1, 9)), max_size=3))
        taps = [(s, dy, dx) for s, top, dx, length in columns for dy in range(top, min(top + length, 5))]
        plane = network.add(taps, scale=draw(st.integers(-1, 1)))
        network.planes[plane].probes = draw(st.lists(st.tuples(source, step, step), max_size=2))
    network.set_outputs(draw(st.permutations(range(len(network.planes))))[:2])
    return network


def by_definition(network, weights, biases, inputs, scales):
    planes, sums, weights = [], [], iter(weights)

    def shifted(source, dy, dx):
        return np.roll(np.pad(planes[source], 4), (-dy, -dx), (0, 1))[4:-4, 4:-4]

    for plane, bias in zip(network.planes, biases, strict=True):
        values = np.full(inputs.shape[1:], float(bias)) if plane.input < 0 else inputs[plane.input]
        values = values + sum(next(weights) * shifted(*tap) for tap in plane.taps)
        planes.append(values if plane.scale < 0 else values * scales[plane.scale])
        sums += [(planes[-1] * shifted(*probe)).sum() for probe in plane.probes]
    order = np.argsort([plane.output for plane in network.planes])[-2:]
    return np.array(planes)[order], sums


@given(networks(), st.integers(1, 40), st.integers(1, 150), st.integers(0, 40), st.sampled_from(["f4", "f8"]))
def test_any_network_in_any_bands_matches_the_definition(network, height, width, cut, dtype):
    rng = np.random.default_rng(0)
    weights = rng.uniform(-0.4, 0.4, sum(len(plane.taps) for plane in network.planes)).astype(dtype)
    biases = rng.normal(size=len(network.planes)).astype(dtype)
    inputs = rng.normal(size=(len(network.inputs), height, width)).astype(dtype)
    scales = rng.uniform(size=(2, height, width)).astype("f4")
    expected, expected_sums = by_definition(network, weights, biases, inputs, scales)
    close = {"atol": 1e-4 if dtype == "f4" else 1e-12, "rtol": 0}
    sums = 0
    for first, end in pairwise(sorted({0, min(cut, height), height})):
        guarded, wanted = np.full((2, 4, height, width), 7, dtype)
        arrays = weights, biases, inputs, scales, guarded[1:3]
        sums += sweep.sweep(*network._tables, *arrays, first, end)
        wanted[1:3, first:end] = expected[:, first:end]  # and nothing else is written
        np.testing.assert_allclose(guarded, wanted, **close)
    np.testing.assert_allclose(sums, expected_sums, atol=close["atol"] * inputs.size)


def test_the_same_holds_without_wide_vectors(tmp_path):
    test = f"{__file__}::{test_any_network_in_any_bands_matches_the_definition.__name__}"
    environment = {**os.environ, "NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-m", "pytest", "-q", test], env=environment, check=True)


def test_an_array_with_strides_is_refused():
    with pytest.raises(ValueError, match="contiguous"):
        Network(1).run(np.empty(0), np.zeros((1, 1, 4, 4)).swapaxes(2, 3), np.empty((1, 0, 0, 0)))
