"""Finished pieces on disk, so that memory stays flat and an interrupted job can go on."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dgmrf.errors import DgmrfError, InputError
from dgmrf.filling.reports import Account, Filled
from dgmrf.model.file import Model

_MARKER = "dgmrf-job"


def fingerprint(inputs: Iterable[Path], settings: dict[str, Any]) -> str:
    """Changes whenever an input or a setting does."""
    files = [file for path in inputs for file in (sorted(path.rglob("*")) if path.is_dir() else [path])]
    states = [(str(f.resolve()), f.stat().st_size, f.stat().st_mtime_ns) for f in files if f.is_file()]
    return hashlib.sha256(json.dumps([states, settings]).encode()).hexdigest()


@dataclass(frozen=True)
class Checkpoint:
    folder: Path

    @classmethod
    def open(cls, folder: Path, job: str) -> "Checkpoint":
        """Keeps the pieces in `folder` if they belong to this very job."""
        checkpoint, marker = cls(folder.absolute()), folder / _MARKER
        if marker.is_file():
            if marker.read_text() == job:
                return checkpoint
            checkpoint.remove()
        elif folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder} is in the way: finished tiles are kept under that name. Move it.")
        try:
            folder.mkdir(exist_ok=True)
            marker.write_text(job)
        except OSError as error:
            raise DgmrfError(f"Cannot write {folder}: {error.strerror}.") from error
        return checkpoint

    @property
    def finished(self) -> int:
        return len(list(self.folder.glob("*.npy")))

    def has(self, name: str) -> bool:
        return (self.folder / f"{name}.npy").exists()

    def save(self, name: str, piece: Filled) -> None:
        """The array comes last and by renaming, so a piece that is there is whole."""
        draft = self.folder / f"{uuid.uuid4().hex}.draft"
        try:
            if piece.model is not None:
                piece.model.save(self.folder / f"{name}.model.json")
            (self.folder / f"{name}.json").write_text(json.dumps(list(map(asdict, piece.accounts))))
            with draft.open("wb") as file:
                np.save(file, piece.layers)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.folder / f"{name}.npy")
        except OSError as error:
            with suppress(OSError):
                draft.unlink()
            raise DgmrfError(
                f"Cannot write in {self.folder}: {error.strerror or error}. Check the free space, and that "
                "every worker sees this folder; then run the same command again."
            ) from error

    def load(self, name: str) -> Filled:
        """Its array is mapped, not read, so a neighbour pays only for the strip that it uses."""
        model = self.folder / f"{name}.model.json"
        return Filled(
            np.load(self.folder / f"{name}.npy", mmap_mode="r"),
            Model.load(model) if model.exists() else None,
            [Account(**entry) for entry in json.loads((self.folder / f"{name}.json").read_text())],
        )

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
