import numpy as np
import pytest

from dgmrf.suspects.marks import likely_marks


@pytest.mark.parametrize("marks", [[-100], [0], [-9999, -100], [9999], [-32768, 32767]])
def test_undeclared_marks_are_suspected(marks):
    values = np.random.default_rng(0).normal(280, 5, 1000)
    assert sorted(likely_marks(np.concatenate([values, np.repeat(marks, 50)]))) == sorted(marks)


@pytest.mark.parametrize(
    "values",
    [
        np.random.default_rng(0).gamma(0.3, 5, 1000).round(1),  # rain, with many dry cells
        np.random.default_rng(0).normal(200, 40, 1000).clip(0, 255).round(),  # a saturated image
        np.random.default_rng(0).lognormal(0, 2, 1000),
        np.repeat([0.0, 100.0], 50),
    ],
)
def test_ordinary_fields_are_not_suspected(values):
    assert likely_marks(values) == []
