"""Writing Zarr: a copy of an input store around the fill, or else a new store of format 2."""

import json
import math
import os
import re
import shutil
from collections.abc import Hashable
from pathlib import Path
from typing import NamedTuple

import xarray as xr
import zarr
from zarr.storage import LocalStore

from dgmrf.core.memory import MOST_CELLS
from dgmrf.io.cf.added import AddedVariable, added_variables
from dgmrf.io.cf.carried import as_file_variable, carried_groups, check, replaced_names
from dgmrf.io.cf.variables import FileVariable
from dgmrf.io.cf.zarr_reader import GDAL_SIDECAR, is_group, without_zarr_warnings
from dgmrf.io.field import Attrs, Field, Product, Target
from dgmrf.io.windows import window_chunks
from dgmrf.labels.storage import lasting_attrs

__all__ = ["check", "write"]

# In cells. A shard is one file, so one task must hold and write all of it. Set by judgement.
_LARGEST_SHARD = 2**25


class _Chunking(NamedTuple):
    """The lengths of the chunks, and of any shards, by axis. Along any other axis they are 1."""

    chunks: dict[Hashable, int]
    shards: dict[Hashable, int] | None = None


def write(field: Field, target: Target, product: Product) -> None:
    """Write one store, with the fill and its layers among everything else that the input holds."""
    # A store object, since zarr takes any `::` in a plain path for a chain of URLs.
    store = LocalStore(target.path.resolve())
    with without_zarr_warnings():
        if field.format == "Zarr" and is_group(field.path):
            _write_copy(store, field, target, product)
        else:
            _write_new(store, field, target, product)
        zarr.consolidate_metadata(store)


def _write_copy(store: LocalStore, field: Field, target: Target, product: Product) -> None:
    source = field.layout
    assert isinstance(source, FileVariable)
    _copy_files(field.path, target.path, source)
    added = added_variables(field, source, target, product)
    _add_variables(store, source.group, added, _chunking_like(source.variable), target.provenance)
    for group_path in _consolidated_groups(field.path):
        zarr.consolidate_metadata(store, group_path)


def _write_new(store: LocalStore, field: Field, target: Target, product: Product) -> None:
    source = as_file_variable(field)
    for group_path, dataset in carried_groups(source).items():
        dataset.to_zarr(store, mode="a", group=group_path, consolidated=False, zarr_format=2)
    added = added_variables(field, source, target, product)
    # By position, since an axis may have been given a name that is legal in CF.
    chunks = dict(zip(source.variable.dims, window_chunks(field.data).values(), strict=True))
    _add_variables(store, source.group, added, _Chunking(chunks), target.provenance)


def _chunking_like(stored: xr.Variable) -> _Chunking:
    chunks = dict(zip(stored.dims, stored.encoding["chunks"], strict=True))
    shards = stored.encoding.get("shards")
    if shards and math.prod(shards) <= _LARGEST_SHARD:
        return _Chunking(chunks, dict(zip(stored.dims, shards, strict=True)))
    return _Chunking(chunks)


def _add_variables(
    store: LocalStore,
    group_path: str,
    added: list[AddedVariable],
    chunking: _Chunking,
    provenance: dict[str, str],
) -> None:
    root = zarr.open_group(store, mode="r+", use_consolidated=False)
    group = root if group_path == "/" else root[group_path.lstrip("/")]
    zarr_format = root.metadata.zarr_format
    group_attrs = lasting_attrs(group.attrs)
    for variable in added:
        dataset = xr.Dataset({variable.name: _encoded(variable, chunking, zarr_format)}, attrs=group_attrs)
        dataset.to_zarr(store, mode="a", group=group_path, consolidated=False, zarr_format=zarr_format)
    group.attrs.put(group_attrs)
    root.attrs.put(lasting_attrs(root.attrs) | provenance)


def _encoded(added: AddedVariable, chunking: _Chunking, zarr_format: int) -> xr.Variable:
    """Return the stored numbers of a variable, with the encoding under which xarray leaves them alone."""
    values = added.values
    encoding: Attrs = {}
    if chunking.shards:
        encoding["chunks"] = tuple(chunking.chunks.get(dim, 1) for dim in values.dims)
        encoding["shards"] = tuple(chunking.shards.get(dim, 1) for dim in values.dims)
    else:
        encoding["chunks"] = tuple(min(chunking.chunks.get(dim, 1), values.sizes[dim]) for dim in values.dims)
    if "_FillValue" not in added.attrs:
        encoding["_FillValue"] = None  # or xarray makes one up
    elif zarr_format == 3:
        encoding["fill_value"] = added.attrs["_FillValue"]  # GDAL's nodata, which xarray would leave at 0

    if values.chunks is None and values.size <= MOST_CELLS:
        stored = added.encode(values.values)
    else:  # each of Dask's tasks writes one file
        file_shape = encoding["shards" if chunking.shards else "chunks"]
        blocks = values.chunk(dict(zip(values.dims, file_shape, strict=True))).data
        stored = blocks.map_blocks(added.encode, dtype=added.dtype)
    return xr.Variable(values.dims, stored, added.attrs, encoding)


def _copy_files(original: Path, copy: Path, source: FileVariable) -> None:
    """Copy a store without the field, its layers, and the summaries that would go stale.

    It goes file by file, so that every other array keeps its bytes, but not the modes of a read-only input.
    """
    replaced = [source.name, *replaced_names(source)]
    for folder, subfolders, names in os.walk(original, followlinks=True):
        relative = Path(folder).relative_to(original)
        if relative == Path(source.group.lstrip("/")):
            subfolders[:] = [name for name in subfolders if name not in replaced]
        (copy / relative).mkdir()
        for name in set(names) - {".zmetadata"}:
            shutil.copyfile(Path(folder, name), copy / relative / name)
        if "zarr.json" in names:
            _drop_consolidated_metadata(copy / relative / "zarr.json")

    sidecar = copy / GDAL_SIDECAR
    if sidecar.exists():
        sidecar.write_bytes(re.sub(rb"(?s)<Statistics>.*?</Statistics>", b"", sidecar.read_bytes()))


def _drop_consolidated_metadata(header_file: Path) -> None:
    header = json.loads(header_file.read_bytes())
    if header.pop("consolidated_metadata", None):
        header_file.write_text(json.dumps(header))


def _consolidated_groups(root: Path) -> list[str]:
    """Return the groups below the root that keep a copy of their members' metadata, the deepest first."""
    in_format_2 = root.glob("*/**/.zmetadata")
    in_format_3 = [
        file
        for file in root.glob("*/**/zarr.json")
        if json.loads(file.read_bytes()).get("consolidated_metadata")
    ]
    groups = {file.parent.relative_to(root).as_posix() for file in (*in_format_2, *in_format_3)}
    return sorted(groups, key=len, reverse=True)
