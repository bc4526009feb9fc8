"""The three sets of cells of one grid: for training, for validation and for the test."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from dgmrf.core.data import Data
from dgmrf.errors import InputError
from dgmrf.uncertainty.hold_outs import hold_out_share

Stage = Literal["val", "test"]


class Question(NamedTuple):
    """Some data to predict from, and the answers."""

    data: Data
    truth: np.ndarray
    cells: np.ndarray  # the gaps whose truth is known, which are scored


@dataclass(frozen=True)
class Split:
    """One grid. Its validation cells are those that only `shown` has, and its test cells only `truth`."""

    training: Data
    shown: Data  # the same object, if there are no validation cells
    truth: np.ndarray

    @classmethod
    def of(cls, data: Data, truth: np.ndarray | None = None) -> "Split":
        """Return a split that trains on all of the data."""
        return cls(data, data, data.known_values if truth is None else truth)

    def with_test_cells(self, share: float, rng: np.random.Generator) -> "Split":
        """Hide that share of the observed cells from everything but the final scores."""
        return Split.of(_without_a_share(self.shown, share, rng), self.truth)

    def with_validation_cells(self, share: float, rng: np.random.Generator) -> "Split":
        """Hide that share of the shown cells from the training."""
        return replace(self, training=_without_a_share(self.shown, share, rng))

    def slice_by_slice(self) -> list["Split"]:
        """Return each slice as a grid of its own, with no validation cells."""
        slices = [replace(self.shown.pick([index]), picked=None) for index in range(len(self.truth))]
        return [Split.of(data, truth[None]) for data, truth in zip(slices, self.truth, strict=True)]

    def question(self, stage: Stage) -> Question:
        """Return what a stage is asked. The test may condition on the validation cells too."""
        if stage == "val":
            return Question(self.training, self.shown.known_values, self.training.gaps & self.shown.observed)
        return Question(self.shown, self.truth, self.shown.gaps & ~np.isnan(self.truth))


def _without_a_share(data: Data, share: float, rng: np.random.Generator) -> Data:
    if not 0 <= share < 1:
        raise InputError(
            f"A share of {share} of the cells cannot be hidden; give a number from 0 to under 1."
        )
    if share == 0:
        return data
    return data.without(hold_out_share(data, share, rng))
