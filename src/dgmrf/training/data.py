"""The LightningDataModule: one incomplete grid, or a set of them."""

import math
from collections.abc import Sequence

import numpy as np
from pytorch_lightning import LightningDataModule, Trainer

from dgmrf.core.data import in_any_cell
from dgmrf.datasets import Dataset
from dgmrf.errors import InputError, warn_caller
from dgmrf.inputs.rasters import RasterRequest, read_raster
from dgmrf.labels.aliases import AnyArray
from dgmrf.labels.arrays import UserArray
from dgmrf.training.batches import GridsToPredict, GridToPredict, TrainingBatches
from dgmrf.training.predicting import PredictingModule
from dgmrf.training.splits import Split, Stage

# Lightning validates once an epoch. These were set by judgement, so that `EarlyStopping` has time to act,
# while the validations, each of which is many solves, cost no more than the steps between them.
_EPOCHS_A_FIT = 10
_MOST_STEPS_AN_EPOCH = 1000
# They key the random numbers.
_TEST_CELLS = 0x7E5
_VALIDATION_CELLS = 0x7A1


class GridDataModule(LightningDataModule):
    """Grids with NaN in their gaps, to learn one prior from.

    An epoch is a tenth of the trainer's `max_steps`, but at most 1,000 steps and at least one pass over the
    grids. Without `max_steps` it is one pass, or 100 steps of the paper's objective.

    Parameters
    ----------
    values : array, tensor, DataArray or Dataset, or a list of them
        One grid, (rows, columns) or (bands, rows, columns), or a list of such grids, which may differ in
        size. An array of (grids, bands, rows, columns) is a list. A `Dataset` brings test cells and
        covariates.
    validation : float
        The share of the observed cells to hide from the training, in the shape of the real gaps. They give
        `val/mae`, `val/crps` and the like. The test and `predict` condition on them.
    test : float
        The share to hide in the same way from everything but `Trainer.test`.
    batch_size : int, optional
        How many grids each process takes in a step; by default, all of them. With a batch size, one array of
        (slices, rows, columns) is a set of grids with one band each.
    seed : int
        Places the hidden cells, and shuffles the grids.
    """

    def __init__(
        self,
        values: AnyArray | Dataset | Sequence[AnyArray | Dataset],
        validation: float = 0.0,
        test: float = 0.0,
        batch_size: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if batch_size is not None and batch_size < 1:
            raise InputError(f"A batch cannot have {batch_size} grids; give 1 or more.")
        self.batch_size = batch_size
        self.seed = seed
        self._limit_to_restore: float | None = None
        self.splits: list[Split] = []
        for number, split in enumerate(_whole_grids(values, is_a_set=batch_size is not None)):
            split = split.with_test_cells(test, np.random.default_rng([seed, _TEST_CELLS, number]))
            rng = np.random.default_rng([seed, _VALIDATION_CELLS, number])
            self.splits.append(split.with_validation_cells(validation, rng))
        if validation and not self.has_cells_for("val"):
            raise InputError("Too few cells are observed to hide any for validation; set its share to 0.")
        self.training_grids = [split.training for split in _worth_learning_from(self.splits)]

    def has_cells_for(self, stage: Stage) -> bool:
        """Return whether any grid has validation cells, or test cells."""
        return any(split.question(stage).cells.any() for split in self.splits)

    def setup(self, stage: str) -> None:
        """Show the module the training grids, and refuse to score where there is nothing to score on."""
        if self.trainer is not None and isinstance(self.trainer.lightning_module, PredictingModule):
            # Now, since a callback such as weight averaging copies the module before the module's own setup.
            self.trainer.lightning_module.meet(self.training_grids, is_fitting=stage == "fit")
        if stage == "fit" and not self.has_cells_for("val"):  # or Lightning would warn of an empty loader
            trainer = self._attached_trainer()
            self._limit_to_restore = trainer.limit_val_batches
            trainer.limit_val_batches = 0
        if stage == "validate" and not self.has_cells_for("val"):
            raise InputError("There are no validation cells; pass GridDataModule(values, validation=0.1).")
        if stage == "test" and not self.has_cells_for("test"):
            raise InputError(
                "There are no test cells; pass GridDataModule(values, test=0.1), or a Dataset with the truth."
            )

    def teardown(self, stage: str) -> None:
        """Leave the trainer as it was, for other data."""
        if self._limit_to_restore is not None:
            self._attached_trainer().limit_val_batches = self._limit_to_restore
            self._limit_to_restore = None

    def train_dataloader(self) -> TrainingBatches:
        """Return an epoch of batches."""
        trainer = self._attached_trainer()
        if trainer.max_steps < 0:
            steps = getattr(trainer.lightning_module, "steps_an_epoch", 1)
        else:
            steps = int(np.clip(trainer.max_steps // _EPOCHS_A_FIT, 1, _MOST_STEPS_AN_EPOCH))
        if isinstance(trainer.val_check_interval, int):  # an epoch must hold a whole number of those
            steps = trainer.val_check_interval * math.ceil(steps / trainer.val_check_interval)
        return TrainingBatches(trainer, len(self.training_grids), self.batch_size, steps, self.seed)

    def val_dataloader(self) -> GridsToPredict:
        """Return the grids that have validation cells, without those cells."""
        grids = [grid for grid in self._grids_for("val") if grid.wanted.any()]
        return GridsToPredict(self._attached_trainer(), grids)

    def test_dataloader(self) -> GridsToPredict:
        """Return every grid, without its test cells."""
        return GridsToPredict(self._attached_trainer(), self._grids_for("test"))

    def predict_dataloader(self) -> GridsToPredict:
        """Return the same grids, with all of their slices wanted."""
        grids = self._grids_for("test")
        for grid in grids:
            grid.wanted[:] = True
        return GridsToPredict(self._attached_trainer(), grids)

    def _grids_for(self, stage: Stage) -> list[GridToPredict]:
        questions = [split.question(stage) for split in self.splits]
        return [
            GridToPredict(number, question.data, wanted=in_any_cell(question.cells))
            for number, question in enumerate(questions)
        ]

    def _attached_trainer(self) -> Trainer:
        if self.trainer is None:
            raise InputError("The batches depend on the trainer; pass the data module itself to it.")
        return self.trainer


def data_of(trainer: Trainer) -> GridDataModule:
    """Return the trainer's data module, which must be ours."""
    data = getattr(trainer, "datamodule", None)
    if not isinstance(data, GridDataModule):
        raise InputError("Give the trainer the data as GridDataModule(values), not as a data loader.")
    return data


def _whole_grids(values: AnyArray, is_a_set: bool) -> list[Split]:
    if _is_a_list_of_grids(values):
        return [_read_grid(grid) for grid in values]
    grid = _read_grid(values)
    return grid.slice_by_slice() if is_a_set else [grid]


def _is_a_list_of_grids(values: AnyArray) -> bool:
    """A list of lists of numbers is one grid."""
    if isinstance(values, list | tuple):
        return len(values) > 0 and (isinstance(values[0], Dataset) or np.ndim(values[0]) >= 2)
    return getattr(values, "ndim", None) == 4


def _read_grid(values: AnyArray) -> Split:
    if isinstance(values, Dataset):
        return Split.of(values.data, values.truth)
    request = RasterRequest(period=0)  # the scores are plain differences
    return Split.of(read_raster(UserArray.of(values), request).raster.in_float64())


def _worth_learning_from(splits: list[Split]) -> list[Split]:
    """A set may hold a date that is all cloud. One such grid alone is left for the module to refuse."""
    is_blank = [split.training.has_a_blank_slice for split in splits]
    if all(is_blank) or not any(is_blank):
        return splits
    numbers = ", ".join(str(number) for number in np.flatnonzero(is_blank))
    warn_caller(f"Nothing is learned from these grids, where a band is empty or constant: {numbers}.")
    return [split for split, blank in zip(splits, is_blank, strict=True) if not blank]
