"""Files that appear whole or not at all, and never in place of an input."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dgmrf.errors import DgmrfError, InputError
from dgmrf.io.formats import is_zarr

# GDAL would lay these over a new raster, were they left from an old one.
_STALE_SIDECARS = (".aux.xml", ".ovr", ".msk")


def _overlap(path: Path, other: Path) -> bool:
    first, second = path.resolve(), other.resolve()
    if first.is_relative_to(second) or second.is_relative_to(first):
        return True
    return first.exists() and second.exists() and first.samefile(second)


def check_outputs(paths: list[Path], inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse now whatever would fail, or do harm, after the fit."""
    inputs = list(inputs)
    for number, path in enumerate(paths):
        if not path.parent.is_dir():
            raise InputError(f"The folder {path.parent} does not exist. Create it first.")
        if path.is_dir() and not is_zarr(path):
            raise InputError(f"{path} is a folder. Name a file to write.")
        if any(_overlap(path, source) for source in inputs):
            raise InputError(f"Writing {path} would change an input. Choose another name.")
        if any(_overlap(path, other) for other in paths[:number]):
            raise InputError(f"{path} is named for two outputs. Give each its own name.")
        if os.path.lexists(path) and not (path.is_file() or path.is_dir() or path.is_symlink()):
            raise InputError(f"{path} is no ordinary file. Name a file to write.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists. Give --overwrite to replace it, or choose another name.")
        with _writing(path), tempfile.TemporaryDirectory(prefix=".dgmrf-", dir=path.parent) as folder:
            Path(folder, path.name).touch()


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (DgmrfError, MemoryError):
        raise
    except Exception as error:  # each library has its own for a full disk
        detail = getattr(error, "strerror", None) or " ".join(str(error.__cause__ or error).split())[:200]
        raise DgmrfError(
            f"Cannot write {path}: {detail}. Check the free space and the permissions."
        ) from error


class Outputs:
    """Files are written in hidden folders beside their places, and moved there when all are complete."""

    def __init__(self, inputs: Iterable[Path] = ()) -> None:
        self._inputs = list(inputs)
        self._staged: list[tuple[Path, Path]] = []

    @contextmanager
    def staged(self, path: Path) -> Iterator[Path]:
        """Gives the path to write to instead. Whatever is written beside that comes along."""
        with _writing(path):
            folder = Path(tempfile.mkdtemp(prefix=".dgmrf-", dir=path.parent)).resolve()
            self._staged.append((folder, path))
            yield folder / path.name
            for file in filter(Path.is_file, folder.iterdir()):
                with file.open("r+b") as handle:
                    os.fsync(handle.fileno())

    def __enter__(self) -> "Outputs":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None and self._staged:
                self._publish()
        finally:
            for folder, _path in self._staged:
                shutil.rmtree(folder, ignore_errors=True)

    def _publish(self) -> None:
        moves = [
            (file, path.parent / file.name) for folder, path in self._staged for file in folder.iterdir()
        ]
        for file, place in moves.copy():
            if any(_overlap(place, source) and source.exists() for source in self._inputs):
                if place.suffix != ".prj":
                    raise InputError(f"Writing {place} would change an input. Choose another name.")
                moves.remove((file, place))  # the input's projection is the output's too
        # The file that was staged first comes last: once it is there, all are.
        main, places = self._staged[0][1], {place for _, place in moves}
        for file, place in sorted(moves, key=lambda move: move[1] == main):
            with _writing(place):
                for stale in (place.with_name(place.name + ending) for ending in _STALE_SIDECARS):
                    if stale not in places:
                        stale.unlink(missing_ok=True)
                if place.is_dir() or (file.is_dir() and os.path.lexists(place)):
                    place.rename(file.with_name(f"{file.name}.replaced"))  # a folder cannot be moved over
                file.replace(place)
