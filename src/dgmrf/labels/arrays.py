"""The one place where labels, masks and packing come off an array, and where they go back on."""

import sys
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from dgmrf.errors import InputError
from dgmrf.labels.axes import space_last
from dgmrf.labels.storage import Storage


def is_lazy(array: Any) -> bool:
    return hasattr(array, "__dask_graph__") and array.__dask_graph__() is not None


def _is_tensor(array: Any) -> bool:
    return "torch" in sys.modules and isinstance(array, sys.modules["torch"].Tensor)


def _is_frame(array: Any) -> bool:
    return "pandas" in sys.modules and isinstance(array, sys.modules["pandas"].DataFrame)


@dataclass(frozen=True)
class UserArray:
    """Any kind of array, seen as physical values with NaN in the gaps."""

    given: Any
    data: xr.DataArray  # axes in the given order
    storage: Storage
    nodes: Any = None  # the values of a graph as they were given; `given` is then one row of them

    @classmethod
    def of_nodes(cls, given: Any, name: str = "data", nodata: Any = None) -> "UserArray":
        row = _plain(given, name)
        if row.ndim != 1:
            raise InputError(f"{name} has shape {row.shape}, but a graph needs one value for each node.")
        return replace(cls.of(row[None], name, nodata), nodes=given)

    @classmethod
    def of(cls, given: Any, name: str = "data", nodata: Any = None) -> "UserArray":
        stored = _plain(given, name)
        if stored.ndim < 2 or 0 in stored.shape:
            raise InputError(
                f"{name} has shape {stored.shape}, but a grid needs rows and columns. "
                "For a single row, use values[None, :]."
            )
        storage = _storage(given, stored, _marks(nodata))
        if is_lazy(stored):
            values = stored.map_blocks(storage.decode, meta=np.empty((0,) * stored.ndim, storage.float_dtype))
        else:
            values = storage.decode(stored)
        if not isinstance(given, xr.DataArray):
            return cls(given, xr.DataArray(values), storage)
        data = given.copy(deep=False, data=values).drop_attrs(deep=False)
        data.attrs = storage.physical(given.attrs)
        if storage.flags and "flag_values" in data.attrs and _is_unpacked(given):
            scale, offset = given.encoding.get("scale_factor", 1), given.encoding.get("add_offset", 0)
            data.attrs["flag_values"] = data.attrs["flag_values"] * scale + offset
        # An old packing would be applied to whatever is written from the result.
        data.encoding = {key: given.encoding[key] for key in {"grid_mapping"} & given.encoding.keys()}
        return cls(given, data, storage)

    @property
    def labelled(self) -> bool:
        return isinstance(self.given, xr.DataArray)

    def notes(self) -> list[str]:
        """On what the attributes turned into gaps and flags. A lazy array is not read for them."""
        stale, storage = self._stale_range_warnings(), self.storage
        if (
            not self.labelled
            or is_lazy(self.given.data)
            or not (storage.flags or np.isfinite(storage.valid).any())
        ):
            return stale
        census = storage.census(self.given.values) * (np.arange(1 + len(storage.flags)) >= bool(stale))
        return stale + storage.notes(census, self.data.attrs, "nodata={}")

    def _stale_range_warnings(self) -> list[str]:
        """Attributes outlive arithmetic, so a valid range is in doubt unless it comes from a file."""
        if (
            not self.labelled
            or self.given.dtype.kind != "f"
            or self.given.encoding
            or not np.isfinite(self.storage.valid).any()
        ):
            return []
        return [
            "Values outside {:g} to {:g} were taken for gaps, as the attributes say. ".format(
                *self.storage.limits
            )
            + "If the data have been converted since, drop valid_range, valid_min and valid_max."
        ]

    def stacked(self, array: xr.DataArray) -> Any:
        """(slices, rows, columns), of an array that has some or all of the data's axes."""
        ordered = space_last(self.data)
        full = array.variable.set_dims(dict(ordered.sizes)).transpose(*ordered.dims).data
        return full.reshape(-1, *ordered.shape[-2:])

    def restore(self, layers: Any) -> tuple[Any, Any, Any]:
        """The mean, sd and samples in the layers of a fill, each as the kind of array that was given."""
        mean, sd, samples = layers[0], layers[1], layers[2:]
        return self.layer(mean, "mean"), self.layer(sd, "sd"), self.layer(samples, "samples")

    def layer(self, stack: Any, layer: str) -> Any:
        """One of those three, a "quantile" or an "exceedance"."""
        ordered, dtype = space_last(self.data), self.data.dtype
        extra: tuple[str, ...] = ()
        if layer == "samples":
            extra = ("sample" if "sample" not in {*ordered.dims, *ordered.coords} else "sample_",)
        if layer not in ("sd", "exceedance") and np.isfinite(self.storage.limits).any():
            clipped = stack.clip(*self.storage.limits)
            stack = np.where(self.storage.flagged(stack), stack, clipped) if self.storage.flags else clipped
        values = stack.astype(dtype).reshape(*stack.shape[: len(extra)], *ordered.shape)
        values = xr.Variable((*extra, *ordered.dims), values).transpose(*extra, *self.data.dims).data
        if is_lazy(values) and is_lazy(self.data) and values.size:
            values = values.rechunk((1,) * len(extra) + self.data.data.chunks)
        if self.nodes is not None:
            values = values[..., 0, :]
            if _is_tensor(self.nodes):
                return sys.modules["torch"].from_numpy(values)
            indexed = hasattr(self.nodes, "iloc") and not extra
            return type(self.nodes)(values, self.nodes.index, name=self.nodes.name) if indexed else values
        if self.labelled:
            return self._labelled(values, extra, layer)
        if _is_tensor(self.given):
            tensor = sys.modules["torch"].from_numpy(values)
            return tensor.to(self.given.device, self.given.dtype if self.given.is_floating_point() else None)
        if isinstance(self.given, np.ma.MaskedArray):
            return np.ma.masked_invalid(values, copy=False)
        if _is_frame(self.given) and not extra:
            return type(self.given)(values, self.given.index, self.given.columns)
        return values

    def _labelled(self, values: Any, extra: tuple[str, ...], layer: str) -> xr.DataArray:
        name, attrs = self.data.name, dict(self.data.attrs)
        if layer in ("sd", "exceedance"):
            attrs = {key: attrs[key] for key in ("units", "grid_mapping") if key in attrs}
        if layer == "exceedance":
            attrs["units"] = "1"
        if name is not None and layer != "mean":
            name = f"{name}_{layer}"
        result = xr.DataArray(values, self.data.coords, (*extra, *self.data.dims), attrs=attrs)
        result.name, result.encoding = name, dict(self.data.encoding)
        return result


def _plain(given: Any, name: str) -> Any:
    """A NumPy, masked or Dask array of real numbers."""
    if isinstance(given, xr.Dataset):
        raise InputError(f"{name} is a Dataset. Pick one of its variables: {', '.join(map(str, given))}.")
    if isinstance(given, str) or hasattr(given, "__fspath__"):
        raise InputError(f"{name} must be an array, not a path. Read the file with dgmrf.io.read_field.")
    array = given.data if isinstance(given, xr.DataArray) else given
    if _is_tensor(array):
        array = array.detach().cpu()
        array = (array.float() if array.is_floating_point() and array.element_size() < 4 else array).numpy()
    if not is_lazy(array):
        try:
            masked = isinstance(array, list | tuple) and any(map(np.ma.isMaskedArray, array))
            array = np.ma.asarray(array) if masked else np.asanyarray(array)
            array = np.asarray(array) if isinstance(array, np.matrix) else array
            array = array.astype(float) if array.dtype == object else array
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} is not a rectangular array of numbers ({error}).") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype} values; only real numbers can be used.")
    return array


def _marks(nodata: Any) -> tuple[float, ...]:
    marks = np.array([] if nodata is None else nodata, object).ravel()
    if not all(isinstance(mark, Real) for mark in marks):
        raise InputError(f"nodata must be a number or a list of numbers, not {nodata!r}.")
    return tuple(map(float, marks))


def _is_unpacked(given: Any) -> bool:
    return (
        bool({"scale_factor", "add_offset"} & getattr(given, "encoding", {}).keys())
        and given.dtype.kind == "f"
    )


def _storage(given: Any, stored: Any, marks: tuple[float, ...]) -> Storage:
    def decided(storage: Storage, scale: Any = 1, offset: Any = 0) -> Storage:
        if storage.other_valid is None or is_lazy(stored):
            return storage
        return storage.decided(np.rint((np.ma.getdata(stored) - offset) / scale))

    dtype = stored.dtype
    attrs, encoding = getattr(given, "attrs", {}), getattr(given, "encoding", {})
    storage = decided(Storage.from_attrs(dtype, attrs, marks))
    if "nodata" in attrs and isinstance(attrs["nodata"], Real):  # as odc-geo and stackstac leave it
        storage = replace(storage, marks=(*storage.marks, float(attrs["nodata"])))
    if _is_unpacked(given):
        # xarray has unpacked the values, but neither applied nor unpacked their valid range.
        packed = Storage.from_attrs(np.dtype(encoding.get("dtype", dtype)), {**encoding, **attrs})
        packed = decided(packed, packed.scale, packed.offset)
        low, high = packed.limits
        slack = abs(float(packed.scale)) / 1000 * (packed.dtype.kind != "f")
        storage = replace(
            storage,
            valid=(low - slack, high + slack),
            flags=tuple(n for n in packed.physical_flags.tolist() if not np.isclose(n, marks).any()),
        )
    return storage
