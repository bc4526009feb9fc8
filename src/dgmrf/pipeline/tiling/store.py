"""Finished pieces on disk, so that memory stays flat and an interrupted job can go on."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from dgmrf.core.prediction import Prediction
from dgmrf.errors import DgmrfError, InputError
from dgmrf.pipeline.accounts import Account, Outcome
from dgmrf.pipeline.model import Model

_MARKER = "dgmrf-job"
_LAYOUT_VERSION = 2  # of the files; the pieces of another layout belong to another job


def fingerprint(inputs: Iterable[Path], settings: Mapping[str, str]) -> str:
    """Return a name for a job that changes whenever an input or a setting does."""
    files = []
    for path in inputs:
        files += sorted(path.rglob("*")) if path.is_dir() else [path]
    states = [
        (str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns)
        for file in files
        if file.is_file()
    ]
    return hashlib.sha256(json.dumps([_LAYOUT_VERSION, states, settings]).encode()).hexdigest()


@dataclass(frozen=True)
class PieceStore:
    """A folder of pieces. Each is an array of its mean, sd and deviations, its accounts, and its model."""

    folder: Path

    @classmethod
    def open(cls, folder: Path, job: str) -> "PieceStore":
        """Keep the pieces in `folder` if they belong to this very job, and otherwise start afresh."""
        store = cls(folder.absolute())
        marker = folder / _MARKER
        if marker.is_file():
            if marker.read_text() == job:
                return store
            store.remove()
        elif folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder} is in the way: finished tiles are kept under that name. Move it.")
        try:
            folder.mkdir(exist_ok=True)
            marker.write_text(job)
        except OSError as error:
            raise DgmrfError(f"Cannot write {folder}: {error.strerror}.") from error
        return store

    @property
    def finished(self) -> int:
        """How many pieces it holds."""
        return len(list(self.folder.glob("*.npy")))

    def has(self, name: str) -> bool:
        """Return whether that piece is finished."""
        return (self.folder / f"{name}.npy").exists()

    def save(self, name: str, piece: Outcome) -> None:
        """Write a piece. Its array comes last and by renaming, so a piece that is there is whole."""
        prediction = piece.prediction
        draft = self.folder / f"{uuid.uuid4().hex}.draft"
        try:
            Model(tuple(account.fitted for account in piece.accounts)).save(
                self.folder / f"{name}.model.json"
            )
            (self.folder / f"{name}.json").write_text(
                json.dumps([_without_model(each) for each in piece.accounts])
            )
            with draft.open("wb") as file:
                np.save(file, np.stack([prediction.mean, prediction.sd, *prediction.deviations]))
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

    def load_prediction(self, name: str) -> Prediction:
        """Map a piece's array without reading it, so that a neighbour reads only the strip it uses."""
        layers = np.load(self.folder / f"{name}.npy", mmap_mode="r")
        return Prediction(mean=layers[0], sd=layers[1], deviations=layers[2:])

    def load_accounts(self, name: str) -> list[Account]:
        """Read a piece's accounts."""
        model = Model.load(self.folder / f"{name}.model.json")
        entries = json.loads((self.folder / f"{name}.json").read_text())
        return [Account(fitted, **entry) for fitted, entry in zip(model.slices, entries, strict=True)]

    def remove(self) -> None:
        """Delete the folder."""
        shutil.rmtree(self.folder, ignore_errors=True)


def _without_model(account: Account) -> dict[str, object]:
    return {each.name: getattr(account, each.name) for each in fields(account) if each.name != "fitted"}
