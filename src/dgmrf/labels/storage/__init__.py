"""How numbers are stored (type, packing, marks for gaps), and the way to physical values and back."""

from dgmrf.labels.storage.attributes import (
    STORAGE_ATTRS,
    first_number,
    lasting_attrs,
    numbers_in,
    physical_attrs,
)
from dgmrf.labels.storage.codec import HUGE_MARK, Storage

__all__ = [
    "HUGE_MARK",
    "STORAGE_ATTRS",
    "Storage",
    "first_number",
    "lasting_attrs",
    "numbers_in",
    "physical_attrs",
]
