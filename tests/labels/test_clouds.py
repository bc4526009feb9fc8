import numpy as np
import pytest

from dgmrf import InputError
from dgmrf.labels.clouds import rule_of


def test_a_meaning_with_a_mask_and_a_value_needs_those_bits_to_have_that_value():
    attrs = {"flag_meanings": "thin thick", "flag_masks": [0b11, 0b11], "flag_values": [0b01, 0b10]}
    is_bad = rule_of("thick", attrs)
    assert np.flatnonzero(is_bad(np.arange(8))).tolist() == [0b010, 0b110]


@pytest.mark.parametrize(
    "lists", [{}, {"flag_masks": [1]}, {"flag_masks": [1, 2], "flag_values": [1]}], ids=str
)
def test_meanings_that_the_band_does_not_define_are_refused(lists):
    with pytest.raises(InputError, match="Cannot read the cloud rule 'snow'"):
        rule_of("snow", {"flag_meanings": "cloud snow", **lists})
