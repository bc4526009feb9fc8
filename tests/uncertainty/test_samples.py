import networkx as nx
import numpy as np
import pytest

import dgmrf


def heavy_tailed_points():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 10, (2, 600))
    values = np.sin(x) + 0.2 * rng.standard_t(2, 600)
    result = dgmrf.grid(
        x, y, values, resolution=0.4, samples=8, transform="none", effort="fast", suspects="trust"
    )
    return result, np.ones(result.mean.shape, bool)


def heavy_tailed_nodes():
    rng = np.random.default_rng(0)
    values = np.sin(np.arange(1500) / 20) + 0.2 * rng.standard_t(1.7, 1500)
    hidden = rng.random(1500) < 0.3
    values[hidden] = np.nan
    return dgmrf.fill(
        values, graph=nx.path_graph(1500), samples=12, transform="none", effort="fast", suspects="trust"
    ), hidden


@pytest.mark.parametrize("job", [heavy_tailed_points, heavy_tailed_nodes])
def test_samples_have_the_heavy_tails_of_the_quantiles(job):
    result, cells = job()
    assert result.model.slices[0].calibration.tails > 0.4
    samples = np.asarray(result.samples)
    for level in (0.5, 0.95):
        low, high = (np.asarray(result.quantile(0.5 + side * level / 2)) for side in (-1, 1))
        assert ((low < samples) & (samples < high))[:, cells].mean() == pytest.approx(level, abs=0.03)
