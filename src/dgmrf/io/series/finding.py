"""Which files of a folder or a pattern make up a series."""

import glob
import re
from collections.abc import Iterable
from pathlib import Path

from dgmrf.errors import InputError
from dgmrf.io.formats import is_arcinfo_grid, is_zarr

_GRID_EXTENSION = re.compile(
    r"(?i)\.(tiff?|jp2|img|dat|bil|bsq|asc|nc4?|cdf|hdf\d?|he?5|zarr|npy|gri?b2?|csv|vrt)"
)
# The stem of a file that a fill writes beside its main output: see `Target.suffixes`.
_ADDED_LAYER = re.compile(r"(?P<main_stem>.+)_(sd|suspect|sample_\d+|q[\d.]+|exceeds_[-+.e\d]+)")


def series_paths(path: Path, without: Iterable[Path] = ()) -> list[Path] | None:
    """Return the grid files of a folder or a pattern, sorted by name, or None if `path` names one file.

    The files in `without` are left out, and so are the sd and other layers of an earlier fill.
    """
    if path.is_dir() and not (is_zarr(path) or is_arcinfo_grid(path)):
        found = _grids_in_folder(path)
    elif not path.exists() and glob.has_magic(str(path)):
        found = _grids_matching(str(path))
    else:
        return None

    unwanted = {file.resolve() for file in without}
    files = {file for file in found if file.resolve() not in unwanted}
    if not files:
        raise InputError(
            f"{path} holds or matches no grid file. Check the path; "
            "for subfolders, give a pattern such as 'scenes/*/B04.tif'."
        )
    return sorted(file for file in files if not _is_added_layer(file, files))


def _grids_in_folder(folder: Path) -> list[Path]:
    visible = [file for file in folder.iterdir() if not file.name.startswith(".")]
    grids = [file for file in visible if _GRID_EXTENSION.fullmatch(file.suffix)]
    # Beside files of another format, a CSV file is more likely a list or a log than a grid.
    return [file for file in grids if file.suffix.lower() != ".csv"] or grids


def _grids_matching(pattern: str) -> list[Path]:
    matches = [Path(name) for name in glob.glob(pattern, recursive=True)]  # noqa: PTH207 (it may be absolute)
    return [file for file in matches if _GRID_EXTENSION.fullmatch(file.suffix)] or matches


def _is_added_layer(file: Path, files: set[Path]) -> bool:
    layer = _ADDED_LAYER.fullmatch(file.stem)
    return layer is not None and file.with_stem(layer["main_stem"]) in files
