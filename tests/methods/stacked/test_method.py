from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from dgmrf.errors import InputError
from dgmrf.methods.stacked import pilot
from dgmrf.pipeline.model import Model
from dgmrf.scores import score


def test_it_comes_close_to_kriging_with_the_true_covariance(fill, cloudy):
    places = np.indices((36, 36)).reshape(2, -1).T
    covariance = np.exp(-np.linalg.norm(places[:, None] - places, axis=-1) / 12)
    root, ours, best = np.linalg.cholesky(covariance), [], []
    for seed in range(6):
        truth = root @ np.random.default_rng(seed).standard_normal(len(places))
        data = cloudy(truth.reshape(36, 36), seed)
        gap = np.isnan(data).ravel()
        gain = np.linalg.solve(covariance[~gap][:, ~gap], covariance[~gap][:, gap]).T
        sd = np.sqrt(1 - (gain * covariance[gap][:, ~gap]).sum(1))
        filled = fill(data, effort="balanced")
        best.append(score(truth[gap], gain @ truth[~gap], sd)["crps"])
        ours.append(score(truth[gap], filled.mean.ravel()[gap], filled.sd.ravel()[gap])["crps"])
    assert np.mean(ours) < 1.05 * np.mean(best)


def test_intervals_hold_in_calm_and_rough_places_near_and_far(fill, field, cloudy):
    rough, inside = np.indices((128, 160))[1] >= 80, {}
    for seed in range(4):
        truth = field((128, 160), seed)
        truth = (truth - ndimage.gaussian_filter(truth, 12)) * np.where(rough, 5, 1)
        data = cloudy(truth, seed)
        filled, depth = fill(data), ndimage.distance_transform_edt(np.isnan(data))
        covered = np.abs(filled.mean[0] - truth) < 1.96 * filled.sd[0]
        parts = {
            "calm": (depth > 0) & ~rough,
            "rough": (depth > 0) & rough,
            "near": depth == 1,
            "far": depth > 4,
        }
        for name, cells in parts.items():
            inside.setdefault(name, []).extend(covered[cells])
    assert {name: np.mean(hits) for name, hits in inside.items()} == pytest.approx(
        dict.fromkeys(inside, 0.95), abs=0.025
    )


def test_samples_agree_with_mean_and_sd_and_keep_the_data(fill, field, cloudy):
    data = cloudy(field((48, 56)))
    filled, gap = fill(data, samples=200), np.isnan(data)
    z = ((filled.samples - filled.mean) / filled.sd)[:, 0]
    assert np.abs(z.mean(0)[gap]).max() < 0.35
    assert np.quantile(z.std(0)[gap], [0.01, 0.5, 0.99]) == pytest.approx([1, 1, 1], abs=0.17)
    assert (filled.samples[:, 0, ~gap] == data[~gap]).all()
    both = gap[1:] & gap[:-1]
    assert (z[:, 1:] * z[:, :-1])[:, both].mean() > 0.3  # whole fields, not independent cells


def test_a_single_sample_has_the_right_size(fill, field, cloudy):
    data = cloudy(field((128, 160)))
    filled = fill(data, samples=1)
    assert ((filled.samples[0] - filled.mean) / filled.sd)[0][np.isnan(data)].std() == pytest.approx(
        1, abs=0.12
    )


def test_a_wider_sd_does_not_roughen_the_samples(fill, field):
    truth = field((128, 160))
    data, deep = truth.copy(), np.s_[..., 44:84, 50:110]
    data[24:104, 30:130] = np.nan
    (learned,) = fill(data).model.slices
    coefficients = learned.calibration.coefficients
    tripled = {**coefficients, "constant": coefficients["constant"] + np.log(3)}
    wider = replace(learned, calibration=replace(learned.calibration, coefficients=tripled))
    filled = fill(data, model=Model((wider,)), samples=30)
    assert ((filled.samples - filled.mean) / filled.sd)[deep].std() == pytest.approx(1, abs=0.15)
    assert np.diff(filled.samples[deep]).std() / np.diff(truth).std() == pytest.approx(1, abs=0.25)


def test_a_gap_at_the_border_is_not_pulled_to_the_trend(fill, field):
    rows, columns = np.indices((64, 80))
    truth = 10 * np.cos(columns / 80 * 2 * np.pi) + 0.1 * field()
    for gap in (columns < 4, columns >= 76, (rows < 8) & (columns < 8), (rows >= 56) & (columns >= 72)):
        assert fill(np.where(gap, np.nan, truth)).mean[0][gap].min() > 7.5


def test_a_wrapping_axis_has_no_seam(fill, field):
    truth = field((48, 120))
    truth[12:36, :9] = truth[12:36, -9:] = np.nan
    filled = fill(truth, wrap=(False, True), samples=8)
    for fields in (filled.mean, filled.sd, filled.samples[:, 0]):
        steps = np.abs(np.diff(np.roll(fields[:, 12:36], 4, axis=-1)[..., :8])).mean((0, 1))
        assert steps[3] < 1.5 * np.delete(steps, 3).max()


def test_noise_is_found_and_removed_on_request(fill, field, cloudy):
    clean = ndimage.gaussian_filter(field((96, 96)), 2)
    data = cloudy(clean + np.random.default_rng(5).normal(0, 0.2, clean.shape))
    seen, denoised = np.isfinite(data), fill(data, denoise=True)
    assert denoised.sd[0][seen] == pytest.approx(0.2, rel=0.1)
    assert (denoised.mean[0] - clean)[seen].std() < 0.1
    assert fill(data, noise=0.25).sd[0][seen] == pytest.approx(0.25)


def test_a_covariate_with_gaps_of_its_own_helps(fill, field, cloudy):
    relief = field(seed=1)
    truth = 3 * relief + 0.2 * field(seed=2)
    data = cloudy(truth)
    covariates = (cloudy(relief, 1, 0.05)[None] * 1e4, np.ones((1, 64, 80)))
    helped, alone = (np.abs(fill(data, covariates=c).mean - truth).mean() for c in (covariates, ()))
    assert helped < alone / 3


def test_cells_outside_the_domain_pass_through_unused(fill, field, cloudy):
    data, domain = cloudy(field()), np.indices((64, 80)).sum(0) > 40
    spoiled = np.where(domain, data, data + 1e6)
    filled = fill(spoiled, domain)
    np.testing.assert_array_equal(filled.mean[0][~domain], spoiled[~domain])
    np.testing.assert_array_equal(filled.mean[0][domain], fill(data, domain).mean[0][domain])
    np.testing.assert_array_equal(np.isfinite(filled.sd[0]), domain)


def test_bounds_hold_for_the_mean_and_the_samples(fill, field, cloudy):
    filled = fill(cloudy(field().clip(0, 1)), bounds=(0, 1), samples=3)
    assert (filled.mean.min(), filled.mean.max(), filled.samples.min(), filled.samples.max()) == (0, 1, 0, 1)


def test_the_seed_alone_decides_the_result(fill, field, cloudy):
    data = cloudy(field((300, 300)))
    one, two, other = (fill(data, samples=1, seed=seed, threads=n) for seed, n in [(0, 1), (0, 2), (1, 1)])
    for name in ("mean", "sd", "samples"):
        np.testing.assert_array_equal(getattr(one, name), getattr(two, name))
    assert not np.allclose(one.samples, other.samples)


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1), (0, 1e-12), (0, 1e200)])
def test_units_do_not_matter(fill, field, cloudy, offset, scale):
    data = cloudy(field())
    plain, scaled = fill(data), fill(offset + scale * data)
    np.testing.assert_allclose((scaled.mean - offset) / scale, plain.mean, atol=5e-3)
    np.testing.assert_allclose(scaled.sd / scale, plain.sd, rtol=1e-2)


@pytest.mark.parametrize("effort", ["fast", "best"])
@pytest.mark.parametrize(
    "surface",
    [lambda y, x: 2.0 * x + y, lambda y, x: np.sin(x / 9) * np.cos(y / 7), lambda y, x: 0.0 * x + 3],
)
def test_noise_free_surfaces_are_recovered(fill, cloudy, surface, effort):
    truth = surface(*np.indices((50, 60)))
    assert np.abs(fill(cloudy(truth, share=0.15), effort=effort).mean - truth).mean() < 0.003


@pytest.mark.parametrize("shape", [(1, 3), (2, 2), (40, 1), (1, 40), (30, 30)])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_handful_of_cells_gives_a_whole_grid_and_a_warning(fill, shape, count):
    rng, data = np.random.default_rng(0), np.full(shape, np.nan)
    cells = rng.permutation(data.size)[: min(count, data.size - 1)]
    data.flat[cells] = rng.normal(size=len(cells))
    filled = fill(data, samples=1, effort="balanced")
    assert np.isfinite([filled.mean, filled.sd, filled.samples[0]]).all()
    assert len(filled.report["warnings"]) == 1


def test_no_observed_cell_is_an_error(fill):
    with pytest.raises(InputError, match="No cell"):
        fill(np.full((5, 5), np.nan))


def test_a_member_whose_solve_fails_is_left_out_with_a_warning(fill, field, cloudy, monkeypatch):
    data = cloudy(field())
    model = fill(data, effort="balanced").model
    monkeypatch.setattr(pilot, "MEMBER_ITERATIONS", 0)
    filled = fill(data, model=model)
    assert filled.report["slices"][0]["members"][0]["weight"] == 1
    assert "left out" in filled.report["warnings"][0]
