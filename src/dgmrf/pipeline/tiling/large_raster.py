"""A large raster: survey it, learn from a few windows, fill it coarsely, and then tile by tile."""

from collections.abc import Callable
from dataclasses import replace

import dask
import dask.array as da
import numpy as np

from dgmrf.core.data import Data, Raster, Window
from dgmrf.core.prediction import Prediction
from dgmrf.pipeline.accounts import Account, Outcome
from dgmrf.pipeline.lazy import as_one_task, computed
from dgmrf.pipeline.model import NOTHING_LEARNED, Fitted
from dgmrf.pipeline.plan import Plan, make_plan
from dgmrf.pipeline.tiling import partition
from dgmrf.pipeline.tiling.coarse_fill import CoarseFill
from dgmrf.pipeline.tiling.one_tile import fill_tile
from dgmrf.pipeline.tiling.partition import Tile, TilePlace, in_blocks, within
from dgmrf.pipeline.tiling.runner import Runner
from dgmrf.pipeline.tiling.seams import Unwrapped
from dgmrf.pipeline.tiling.stitching import stitched, with_its_tiles
from dgmrf.pipeline.tiling.survey import Survey
from dgmrf.pipeline.tiling.windows import WINDOWS, choose_windows, learn_from_windows

FillCoarse = Callable[[Data, Plan, Runner], Outcome]

# For the progress bar.
_SURVEY_SHARE = 0.02
_LEARNING_COST = 1.5  # of a cell, over that of filling it
_MOST_PREPARING_SHARE = 0.5
_COARSE_SEED = 0x5EED  # so that the coarse draws are independent of the tiles'


def fill_tiled(original: Raster, own: slice, plan: Plan, runner: Runner, fill_coarse: FillCoarse) -> Outcome:
    """Fill the slices in `own`. The others only lend to them. The outcome is on Dask."""
    unwrapped = Unwrapped.of(original)
    raster = unwrapped.raster
    samples = plan.options.samples
    tiles = partition.tiles(raster.shape, samples)

    survey = _survey(raster, tiles, runner.part(_SURVEY_SHARE))
    if not survey.observed.any():
        runner.progress(1 - _SURVEY_SHARE)
        return _without_data(original.cut(Window(own)), samples)
    raster = survey.with_blindness_settled(raster)
    preparing = _preparing_share(raster)
    learned = _learn(raster, survey, plan, runner.part(preparing / 2))
    coarse = _fill_coarse_grid(raster, survey, plan, runner.part(preparing / 2, "coarse-"), fill_coarse)

    tasks = _tile_tasks(raster, own, tiles, survey, _plan_of_tiles(plan, learned), coarse)
    finished = runner.part(1 - _SURVEY_SHARE - preparing).pieces(
        {place.name: task for place, task in tasks.items()}
    )
    pieces = {place: finished[place.name] for place in tasks}

    accounts = _accounts(unwrapped, survey, learned, coarse, plan)[own]
    noise = [account.fitted.noise for account in accounts]
    predictions = {place: piece.prediction for place, piece in pieces.items()}
    prediction = unwrapped.closed(stitched(raster.cut(Window(own)), tiles, predictions, noise, samples))
    of_tiles = [piece.accounts for piece in pieces.values()]
    return Outcome(prediction, dask.delayed(_with_tiles)(as_one_task(accounts), of_tiles), tiles=len(tasks))


def _preparing_share(raster: Raster) -> float:
    """Of the work, that falls to learning and to the coarse grid."""
    _, rows, columns = raster.shape
    share_of_cells = WINDOWS * partition.WINDOW**2 / (rows * columns) + partition.BLOCK**-2
    return min(_MOST_PREPARING_SHARE, _LEARNING_COST * share_of_cells)


def _survey(raster: Raster, tiles: list[list[Tile]], runner: Runner) -> Survey:
    tasks = [
        dask.delayed(Survey.of_tile)(raster.crop(tile.down.own, tile.across.own))
        for row in tiles
        for tile in row
    ]
    surveys = iter(runner.compute(tasks))
    return Survey.joined([[next(surveys) for _ in row] for row in tiles])


def _without_data(raster: Raster, samples: int) -> Outcome:
    """A batch with no data stays as it is, and does not stop the rest."""
    on_dask = replace(raster, values=da.asarray(raster.values))
    gap_counts = np.asarray(raster.domain.sum(axis=(1, 2)))
    return Outcome(
        Prediction.unchanged(on_dask, samples), [Account(unfilled=int(count)) for count in gap_counts]
    )


def _learn(raster: Raster, survey: Survey, plan: Plan, runner: Runner) -> dict[int, Fitted]:
    """By the number of the slice, since bands differ in their units. An empty slice takes its neighbour's."""
    numbers = raster.numbers
    with_data = np.flatnonzero(survey.observed.any(axis=(1, 2))).tolist()
    learned = {number: plan.learned[number] for number in numbers if number in plan.learned}
    to_learn = [index for index in with_data if numbers[index] not in learned]
    if not plan.method.learns_from_windows:
        to_learn = []
    if len(to_learn) > 1:  # Dask runs them side by side
        plan = replace(plan, options=replace(plan.options, threads=1))

    rng = np.random.default_rng(plan.options.seed)
    tasks = {}
    for index in to_learn:
        windows = choose_windows(survey.observed[index], survey.gaps[index], raster.shape[1:], rng)
        cut_out = [raster.pick([index]).crop(window.rows, window.columns) for window in windows]
        tasks[f"model-{index}"] = dask.delayed(learn_from_windows)(cut_out, as_one_task(plan))
    for index, (account,) in zip(to_learn, runner.accounts_now(tasks), strict=True):
        learned[numbers[index]] = account.fitted

    for index, number in enumerate(numbers):
        neighbour = with_data[int(np.argmin(np.abs(np.array(with_data) - index)))]
        learned.setdefault(number, learned.get(numbers[neighbour], NOTHING_LEARNED))
    return learned


def _plan_of_tiles(plan: Plan, learned: dict[int, Fitted]) -> Plan:
    saved = {number: fitted for number, fitted in learned.items() if not fitted.is_constant}
    return replace(plan, learned=saved, options=replace(plan.options, threads=1, model=None))


def _fill_coarse_grid(
    raster: Raster, survey: Survey, plan: Plan, runner: Runner, fill_coarse: FillCoarse
) -> CoarseFill | None:
    """None where every gap is near data.

    It is another field than the raster, so it gets a plan of its own.
    """
    weights = survey.coarse_weights()
    if not (weights * survey.gaps).any():
        runner.progress(1.0)
        return None
    coarse_raster = survey.coarse_raster(raster)
    options = replace(plan.options, denoise=False, seed=plan.options.seed ^ _COARSE_SEED)
    if options.model is not None:  # which knows nothing of that field
        options = replace(options, model=None, method=None)
    outcome = fill_coarse(coarse_raster, make_plan(coarse_raster, options), replace(runner, lazy=False))
    return CoarseFill(computed(outcome.prediction), weights, survey.relations())


def _tile_tasks(
    raster: Raster, own: slice, tiles: list[list[Tile]], survey: Survey, plan: Plan, coarse: CoarseFill | None
) -> dict[TilePlace, Outcome]:
    """For the tiles that have something to fill."""
    work = survey.gaps + survey.observed if plan.options.denoise else survey.gaps
    shared_plan = as_one_task(plan)
    tasks = {}
    for row, row_of_tiles in enumerate(tiles):
        for column, (down, across) in enumerate(row_of_tiles):
            if not work[own, in_blocks(down.kept), in_blocks(across.kept)].any():
                continue
            under = None if coarse is None else coarse.under(in_blocks(down.solved), in_blocks(across.solved))
            kept = Window(own, within(down.kept, down.solved), within(across.kept, across.solved))
            tile = raster.crop(down.solved, across.solved)
            tasks[TilePlace(row, column)] = dask.delayed(fill_tile)(tile, shared_plan, under, kept)
    return tasks


def _accounts(
    unwrapped: Unwrapped, survey: Survey, learned: dict[int, Fitted], coarse: CoarseFill | None, plan: Plan
) -> list[Account]:
    """All that is known of each slice before its tiles are filled."""
    raster = unwrapped.raster
    original = raster.cut(unwrapped.original)
    if original.shape == raster.shape:
        counts = (survey.observed.sum(axis=(1, 2)), survey.gaps.sum(axis=(1, 2)))
    else:  # the survey counted the margins too
        counts = dask.compute(original.observed.sum(axis=(1, 2)), original.gaps.sum(axis=(1, 2)))

    accounts = []
    for index, (number, observed, gaps) in enumerate(zip(raster.numbers, *counts, strict=True)):
        is_lost = coarse is not None and not coarse.has_filled(index)
        account = Account(
            fitted=learned[number],
            observed=int(observed),
            filled=0 if is_lost else int(gaps),
            unfilled=int(gaps) if is_lost else 0,
            learned_from=None if number in plan.learned else int(observed),
        )
        accounts.append(account)
    return accounts


def _with_tiles(accounts: list[Account], of_tiles: list[list[Account]]) -> list[Account]:
    return [
        with_its_tiles(account, [tile[index] for tile in of_tiles]) for index, account in enumerate(accounts)
    ]
