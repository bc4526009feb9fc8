import numpy as np
import pytest

import dgmrf
from dgmrf.methods.stacked.method import StackedMethod


def test_a_failed_slice_is_retried_or_left_and_the_rest_is_filled(holed, monkeypatch):
    sound_fit = StackedMethod.fit

    def failing_fit(method, data, *others):
        (number,) = data.numbers
        if number == 2 or (number == 1 and data.covariates):
            raise dgmrf.FitError("no")
        return sound_fit(method, data, *others)

    monkeypatch.setattr(StackedMethod, "fit", failing_fit)
    with pytest.warns(dgmrf.DgmrfWarning):
        result = dgmrf.fill(np.stack([holed, holed[::-1], holed[:, ::-1]]), effort="fast")
    assert [each["unfilled"] for each in result.report["slices"]] == [0, 0, 35]
    assert [line[:8] for line in result.report["warnings"]] == ["Slice 1:", "Slice 2:"]
