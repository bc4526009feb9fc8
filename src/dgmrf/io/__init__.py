"""Files to labelled arrays, and back. The libraries of a format are imported when it is met."""

from dgmrf.io.formats import open_field, read_field

__all__ = ["open_field", "read_field"]
