"""The types that the modules of this package share."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

# What xarray leaves untyped: the `.data` of an array, and the items of its `.attrs` and `.coords`.
_Untyped: TypeAlias = Any

# A NumPy or a Dask array; where it comes from a user, also a DataArray, a tensor or a pandas object.
AnyArray: TypeAlias = _Untyped

# The attributes of a variable, as a file or a DataArray holds them.
Attrs: TypeAlias = Mapping[_Untyped, _Untyped]
AttrsDict: TypeAlias = dict[_Untyped, _Untyped]

# The `coords` argument of a DataArray.
Coords: TypeAlias = dict[str, _Untyped]

# A number from an attribute. A NumPy scalar keeps the type that the file declares, which carries meaning.
Number: TypeAlias = float | np.integer | np.floating
