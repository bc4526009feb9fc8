import numpy as np
import pytest

from dgmrf.core.prediction import Terms
from dgmrf.uncertainty.calibration import HeldOutErrors, calibrate
from dgmrf.uncertainty.tails import heavy


def held_out(count, factor, tails=0.0):
    """Errors whose sd is `factor` · exp(0.5 · rough) times what the method's theory gives."""
    rng = np.random.default_rng(0)
    base, rough, useless = rng.normal(size=(3, count))
    errors = factor * np.exp(base + 0.5 * rough) * heavy(rng.normal(size=count), tails)
    terms = Terms.of(base, rough=rough, useless=useless)
    return HeldOutErrors(np.zeros(count), errors, terms, distance=np.ones(count), observed=count)


@pytest.mark.parametrize("tails", [0.0, 0.8])
def test_it_finds_the_size_the_terms_and_the_tails_of_many_errors(tails):
    calibration = calibrate(held_out(50_000, 3, tails), usual={})
    assert calibration.coefficients == pytest.approx(
        {"constant": np.log(3), "rough": 0.5, "useless": 0}, abs=0.03
    )
    assert calibration.tails == pytest.approx(tails, abs=0.15)


def test_few_errors_widen_the_sd_as_far_as_they_ask_but_narrow_it_less():
    wide, narrow = (
        calibrate(held_out(20, factor), usual={}).coefficients["constant"] for factor in (10, 0.1)
    )
    assert wide > np.log(10) - 0.3
    assert np.log(0.1) + 0.7 < narrow < 0
