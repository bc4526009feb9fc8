from dataclasses import replace

import numpy as np
import pytest

from dgmrf.core.settings import EFFORTS
from dgmrf.scores import score


@pytest.fixture
def dates(field):
    """Each date is a shared pattern, more or less strongly, plus weather of its own."""
    return lambda count, shape=(48, 56): np.stack(
        [(1 + k % 3) * field(shape, 99) + 0.3 * field(shape, k) + k for k in range(count)]
    )


def under_clouds(truth, cloudy):
    return np.stack([cloudy(each, k) for k, each in enumerate(truth)])


def test_slices_borrow_and_allow_for_what_was_filled_in_the_others(fill, dates, cloudy):
    truth = dates(4, (80, 96))
    data = under_clouds(truth, cloudy)
    gap, shares = np.isnan(data), []
    together, alone = fill(data, progress=shares.append), fill(data, independent=True)
    scores = score(truth[gap], together.mean[gap], together.sd[gap])
    assert scores["mae"] < 0.7 * score(truth[gap], alone.mean[gap])["mae"]
    assert scores["cvg"] == pytest.approx(0.95, abs=0.025)
    relative, others_missing = together.sd / alone.sd, gap.sum(0) - 1
    assert relative[gap & (others_missing >= 2)].mean() > 1.3 * relative[gap & (others_missing == 0)].mean()
    assert sum(shares) == pytest.approx(1)


def test_the_order_of_a_stack_does_not_matter(fill, dates, cloudy):
    data, order = under_clouds(dates(4), cloudy), [2, 0, 3, 1]
    np.testing.assert_allclose(fill(data[order]).mean, fill(data).mean[order], atol=1e-6)


def test_a_slice_borrows_from_few_and_chooses_by_likeness(fill, field, cloudy):
    data = np.stack([field((40, 40), seed) for seed in range(30)])
    data[0] = cloudy(data[23] + 0.1 * data[0])
    borrowed = fill(data).report["slices"][0]["borrowed_from"]
    assert (borrowed[0], len(borrowed)) == (23, EFFORTS["fast"].neighbours)


def test_date_by_date_an_empty_one_is_filled_from_its_neighbours(fill, field, monkeypatch):
    truth = np.cumsum([field(seed=k) for k in range(8)], axis=0)
    data, order = truth.copy(), np.array([5, 0, 3, 7, 1, 6, 2, 4])
    data[3] = np.nan
    monkeypatch.setitem(EFFORTS, "fast", replace(EFFORTS["fast"], rounds=0))
    filled = fill(data[order], times=order.astype(float), samples=300, noise=0)
    np.testing.assert_allclose(filled.mean[2], (truth[2] + truth[4]) / 2)
    assert score(truth[3], filled.mean[2], filled.sd[2])["cvg"] > 0.93
    assert (filled.samples[:, 2].std(0) / filled.sd[2]).mean() == pytest.approx(1, abs=0.1)
    assert filled.report["warnings"][0].startswith("Slice 2: Nothing is observed")


def test_an_empty_slice_without_dates_stays_missing_and_stops_nothing(fill, dates, cloudy):
    data = under_clouds(dates(3), cloudy)
    data[1] = np.nan
    filled = fill(data)
    assert np.isfinite(filled.mean).all((1, 2)).tolist() == [True, False, True]
    assert filled.report["unfilled"] == data[1].size
    assert "stays missing" in filled.report["warnings"][0]
