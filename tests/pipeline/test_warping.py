import numpy as np
import pytest
from numpy.testing import assert_allclose

import dgmrf
from dgmrf.scores import quantile_crps


def test_a_skewed_field_gets_a_warp_that_helps_and_a_gaussian_one_none(field, cloudy):
    truth = np.exp(1.5 * field((96, 96)))
    data = cloudy(truth)
    gaps = np.isnan(data)
    warped, plain = (dgmrf.fill(data, effort="fast", transform=name) for name in ("auto", "none"))
    assert abs(warped.report["transform"]["power"]) <= 0.25
    crps = [quantile_crps(truth[gaps], lambda q, r=r: r.quantile(q)[gaps]) for r in (warped, plain)]
    assert crps[0] < crps[1]
    assert dgmrf.fill(np.log(data), effort="fast").report["transform"] is None


@pytest.fixture
def rain(field, cloudy):
    return cloudy(np.maximum(field(), 0) ** 2)


def test_rain_is_never_negative_and_its_summaries_agree_with_its_samples(rain):
    result, gaps = dgmrf.fill(rain, samples=100, effort="fast"), np.isnan(rain)
    assert min(result.mean.min(), result.samples.min(), result.quantile(0.01).min()) == 0
    for layer in (result.mean, result.quantile(0.9), result.samples[3]):
        assert_allclose(layer[~gaps], rain[~gaps])
    assert np.abs(result.exceedance(0.1) - (result.samples > 0.1).mean(0))[gaps].mean() < 0.06
    assert (result.samples <= result.quantile(0.9))[:, gaps].mean() > 0.87
    assert (result.exceedance(-1) == 1).all()


def test_ice_stays_between_its_two_piles(field, cloudy):
    result = dgmrf.fill(cloudy(np.clip(50 + 70 * field(), 0, 100)), samples=4, effort="fast")
    assert (result.report["transform"]["floor"], result.report["transform"]["ceiling"]) == (0, 100)
    assert 0 <= result.samples.min() < result.samples.max() <= 100


def test_a_saved_warp_gives_the_same_fill(rain, tmp_path):
    first = dgmrf.fill(rain, effort="fast")
    first.model.save(tmp_path / "model.json")
    assert_allclose(
        dgmrf.fill(rain, model=tmp_path / "model.json").quantile(0.8), first.quantile(0.8), atol=1e-6
    )


def test_a_lazy_fill_gets_the_same_warp(rain):
    import dask.array as da

    eager, lazy = (dgmrf.fill(each, effort="fast") for each in (rain, da.from_array(rain, 40)))
    assert_allclose(lazy.mean, eager.mean, atol=1e-6)
    assert_allclose(lazy.compute().exceedance(1), eager.exceedance(1), atol=1e-6)


def test_totals_are_those_of_the_samples(rain):
    regions, result = np.indices(rain.shape)[1] // 30, dgmrf.fill(rain, samples=20, effort="fast")
    table = result.total(regions)
    assert table.index.tolist() == [1, 2]
    assert table["mean"][2] == pytest.approx(result.mean[regions == 2].mean())
    assert table["sd"][2] == pytest.approx(result.samples[:, regions == 2].mean(1).std(ddof=1))
    assert dgmrf.fill(rain, effort="fast").total(regions)["sd"][2] == pytest.approx(table["sd"][2], rel=0.6)


def test_bad_requests_are_refused(rain):
    with pytest.raises(dgmrf.InputError, match="needs values of 0 or more"):
        dgmrf.fill(rain - 1, transform="log")
    with pytest.raises(dgmrf.InputError, match="between 0 and 1"):
        dgmrf.fill(rain, effort="fast").quantile(95)
