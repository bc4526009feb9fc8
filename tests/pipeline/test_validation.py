from dataclasses import replace

import numpy as np

from dgmrf.core.data import Raster
from dgmrf.pipeline import validation
from dgmrf.pipeline.options import check_options


def test_a_window_of_a_large_series_is_tried_with_the_method_that_the_whole_gets(
    terrain, cloudy, small_tiles, monkeypatch
):
    monkeypatch.setattr(validation, "SIDE", 32)
    stack = np.stack([cloudy(terrain(64, 96) + terrain(64, 96, day), day) for day in range(6)])
    series = replace(Raster.of(stack), times=np.arange(6.0))
    tried = validation.validate(series, check_options(effort="fast"))
    assert tried.data.shape == (6, 32, 32)
    assert tried.folds[0].forecast.plan.method.name == "stacked"
    assert "filled on its own" in tried.warnings[0]
