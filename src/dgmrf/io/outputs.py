"""Files that appear whole or not at all, and never in place of an input."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dgmrf.errors import DgmrfError, InputError
from dgmrf.io.formats import is_zarr

_COMPANIONS = {".asc": (".prj",), **dict.fromkeys((".bil", ".bsq", ".bip", ".flt", ".dat"), (".prj", ".hdr"))}


class _Taken:
    """Paths that another must not be, hold or lie in. A series has too many to compare in pairs."""

    def __init__(self, paths: Iterable[Path] = ()) -> None:
        self.own, self.above = set[object](), set[Path]()
        for path in paths:
            self.add(path)

    def add(self, path: Path) -> None:
        self.own |= self._names(path)
        self.above.update(path.resolve().parents)

    def __contains__(self, path: Path) -> bool:
        return path.resolve() in self.above or not self.own.isdisjoint(
            {*self._names(path), *path.resolve().parents}
        )

    @staticmethod
    def _names(path: Path) -> set[object]:
        status = path.stat() if os.path.exists(path) else None  # noqa: PTH110 (a name may be too long)
        return {path.resolve(), *([(status.st_dev, status.st_ino)] if status and status.st_ino else [])}


def _sidecars(path: Path) -> list[Path]:
    """Those that GDAL would lay over a new raster, were they left from an old one."""
    beside = [path.with_suffix(ending) for ending in _COMPANIONS.get(path.suffix.lower(), ())]
    return [*beside, *(path.with_name(path.name + ending) for ending in (".aux.xml", ".ovr", ".msk"))]


def check_outputs(paths: list[Path], inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse now whatever would fail, or do harm, after the fit."""
    sources, named = _Taken(inputs), _Taken()
    for path in paths:
        if not path.parent.is_dir():
            raise InputError(f"The folder {path.parent} does not exist. Create it first.")
        if path.is_dir() and not is_zarr(path):
            raise InputError(f"{path} is a folder. Name a file to write.")
        if path in sources:
            raise InputError(f"Writing {path} would change an input. Choose another name.")
        if path in named:
            raise InputError(f"{path} is named for two outputs. Give each its own name.")
        named.add(path)
        if os.path.lexists(path) and not (path.is_file() or path.is_dir() or path.is_symlink()):
            raise InputError(f"{path} is no ordinary file. Name a file to write.")
        for old in () if overwrite else (path, *_sidecars(path)):
            if os.path.lexists(old) and old not in sources:
                raise InputError(f"{old} exists. Give --overwrite to replace it, or choose another name.")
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
        self._inputs = _Taken(path for path in inputs if path.exists())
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
            if place in self._inputs:
                if place.suffix != ".prj":
                    raise InputError(f"Writing {place} would change an input. Choose another name.")
                moves.remove((file, place))  # the input's projection is the output's too
        # The file that was staged first comes last: once it is there, all are.
        main, places = self._staged[0][1], {place for _, place in moves}
        for file, place in sorted(moves, key=lambda move: move[1] == main):
            with _writing(place):
                for stale in _sidecars(place):
                    if stale not in places and stale not in self._inputs:
                        stale.unlink(missing_ok=True)
                if place.is_dir() or (file.is_dir() and os.path.lexists(place)):
                    place.rename(file.with_name(f"{file.name}.replaced"))  # a folder cannot be moved over
                file.replace(place)
