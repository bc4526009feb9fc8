"""A variable among the groups of a NetCDF or Zarr file, and the others to which it can refer."""

import posixpath
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import xarray as xr

from dgmrf.labels.axes import role_of

# The groups of a file, undecoded, by absolute path. The root is "/".
Groups: TypeAlias = dict[str, xr.Dataset]

# The attribute that marks the variables which dgmrf adds. They are never filled, and may be replaced.
ADDED_MARK = "dgmrf_layer"


@dataclass(frozen=True)
class FileVariable:
    """One variable of a file, with the whole file around it. It is the layout of a NetCDF or Zarr field."""

    groups: Groups
    group: str
    name: str

    @property
    def dataset(self) -> xr.Dataset:
        """The group that holds the variable."""
        return self.groups[self.group]

    @property
    def variable(self) -> xr.Variable:
        """The variable itself, undecoded."""
        return self.dataset.variables[self.name]

    @property
    def path(self) -> str:
        """The absolute path of the variable within the file."""
        return posixpath.join(self.group, self.name)

    @property
    def is_position(self) -> bool:
        """Whether it gives a coordinate in space for every cell, as the latitude of a swath does."""
        variable = self.variable
        if variable.ndim >= 2 and role_of("", variable.attrs) in ("X", "Y"):
            return True
        name = self.name.lower()
        if variable.ndim != 2 or role_of(name, {}) not in ("X", "Y"):
            return False
        # Only its name says so. But "east" and "north" are as often the components of a vector,
        # and an "x" or "y" is no position on a grid whose axes already have coordinates.
        if name in ("east", "north"):
            return False
        return name.startswith(("lo", "la")) or variable.dims[-1] not in self.dataset.variables

    def visible(self) -> dict[str, "FileVariable"]:
        """Return the variable that each plain name means: that of this group, or of the nearest above it."""
        by_name = {}
        for group in sorted(self.groups, key=len):  # a nearer group comes later, and wins
            if f"{self.group}/".startswith(f"{group.rstrip('/')}/"):
                for name in map(str, self.groups[group].variables):
                    by_name[name] = FileVariable(self.groups, group, name)
        return by_name

    def resolve(self, references: object) -> Iterator["FileVariable"]:
        """Yield the variables that an attribute lists, by name or by absolute or relative path."""
        for reference in str(references).split():
            group, name = posixpath.split(posixpath.normpath(posixpath.join(self.group, reference)))
            if group in self.groups and name in self.groups[group].variables:
                yield FileVariable(self.groups, group, name)
            elif inherited := self.visible().get(reference):
                yield inherited
