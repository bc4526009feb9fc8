import numpy as np
import pytest
from scipy import ndimage

from dgmrf.core.gap_shapes import clouds


def test_clouds_cover_the_fraction_in_wide_patches():
    mask = clouds((120, 150), 0.3, np.random.default_rng(0))
    assert mask.mean() == pytest.approx(0.3, abs=0.001)
    assert ndimage.distance_transform_edt(mask).max() > 8
