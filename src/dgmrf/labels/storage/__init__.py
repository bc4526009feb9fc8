"""How numbers are stored (type, packing, marks for gaps), and the way to physical values and back."""

from dgmrf.labels.storage.attributes import (
    STORAGE_ATTRS,
    first_number,
    lasting_attrs,
    numbers_in,
    physical_attrs,
)
from dgmrf.labels.storage.codec import HUGE_MARK, Storage

# The key in a DataArray's encoding that says that its file has a colour table.
HAS_A_PALETTE = "has_a_palette"

__all__ = [
    "HAS_A_PALETTE",
    "HUGE_MARK",
    "STORAGE_ATTRS",
    "Storage",
    "first_number",
    "lasting_attrs",
    "numbers_in",
    "physical_attrs",
]
