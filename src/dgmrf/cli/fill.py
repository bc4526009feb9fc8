"""`dgmrf fill IN OUT`"""

from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from dgmrf.cli.job import Job
from dgmrf.cli.messages import describe_warp, say, warn
from dgmrf.cli.shared import extras, target_of, write_report
from dgmrf.errors import InputError
from dgmrf.filling.notices import progress_bar
from dgmrf.filling.reports import Report, report_of
from dgmrf.filling.tiling.partition import fits_in_memory
from dgmrf.filling.tiling.resume import Checkpoint, fingerprint
from dgmrf.filling.tiling.runner import Runner, cluster
from dgmrf.io.field import Field, Product, Target
from dgmrf.io.formats import check_target, is_zarr, write_field
from dgmrf.io.outputs import Outputs, check_outputs
from dgmrf.io.series import as_files
from dgmrf.labels.dates import on_regular_dates


def run(arguments: Namespace) -> None:
    if arguments.edges:
        return import_module("dgmrf.cli.nodes").fill(arguments)
    job, target = Job.open(arguments), target_of(arguments)
    with _folder(job, target) as to_folder:
        _fill(job, target, to_folder)


def _fill(job: Job, target: Target, to_folder: bool) -> None:
    arguments, field = job.arguments, job.field
    if arguments.every:  # what is written then has the regular dates, and none of the file's other variables
        regular = on_regular_dates(field.data, arguments.every)[1]
        field = replace(field, data=regular, format="series", layout=field.layout if to_folder else None)
    paths = _check(job, _files(field, target, to_folder))
    prepared, warnings = job.load()
    warn(warnings)
    from dgmrf.filling.routes import fill_any  # slow to import, and bad input should be refused at once

    grid, scene = prepared.grid, prepared.scene
    with (
        cluster(arguments.scheduler) as client,
        _checkpoint(job, target, large=not fits_in_memory(scene.values.shape)) as checkpoint,
    ):
        if client is not None and not client.nthreads():
            warn(["The cluster has no worker yet. The job waits for one."])
        with progress_bar(None) as progress:
            runner = Runner(progress, job.options.threads, client, checkpoint)
            forecast = replace(
                fill_any(scene, replace(job.options, noise=prepared.noise or job.options.noise), runner),
                shown=prepared.shown,
            )
        model, accounts, tiles = forecast.summary
        report = report_of(accounts, tiles, warp=model.warp)
        warn(report["warnings"])
        report["warnings"][:0] = warnings

        def quantiles(levels: Iterable[float]) -> list[xr.DataArray]:
            return [grid.layer(forecast.quantile(level, model), "quantile") for level in levels]

        chances = [grid.layer(forecast.exceedance(each, model), "exceedance") for each in target.thresholds]
        product = Product(*grid.restore(forecast.layers()), (*quantiles(target.quantiles), *chances))
        # Window by window in this thread: the file libraries are not thread-safe, and memory stays flat.
        with dask.config.set(scheduler=dask.get), Outputs(job.inputs) as outputs:
            for source, own, part in _files(field, target, to_folder, product):
                with outputs.staged(own.path) as path:
                    write_field(source, replace(own, path=path), part)
            if arguments.plot:
                with outputs.staged(arguments.plot) as path:
                    checks = [report["slices"][k]["checks"] for k in np.arange(len(accounts))[prepared.shown]]
                    layers = grid.data, product.mean, product.sd
                    job.write_plot(path, *layers, checks=checks, interval=quantiles((0.025, 0.975)))
            if arguments.report:
                with outputs.staged(arguments.report) as path:
                    write_report(path, arguments, report)
            if arguments.save_model:
                with outputs.staged(arguments.save_model) as path:
                    model.save(path)
    observed = report["observed"] if job.domain is None or arguments.every else int(grid.data.count())
    _summarise(job, observed, report, paths)


def _files(field: Field, target: Target, to_folder: bool, product: Product | None = None) -> list[Any]:
    return list(as_files(field, target, product)) if to_folder else [(field, target, product)]


@contextmanager
def _folder(job: Job, target: Target) -> Iterator[bool]:
    """Whether a series goes into a folder. One that is made here goes again if nothing is written."""
    path = target.path
    wanted = job.field.format == "series" and not is_zarr(path) and (path.is_dir() or not path.suffix)
    made = wanted and not path.exists() and path.parent.is_dir()
    if made:
        path.mkdir()
    try:
        yield wanted
    finally:
        if made and not any(path.iterdir()):
            path.rmdir()


def _check(job: Job, files: list[Any]) -> list[Path]:
    """Every file that will be written."""
    arguments, paths = job.arguments, []
    for field, target, _ in files:
        if target.path.name in ("", ".."):
            raise InputError(f"{target.path} is a folder. Name a file to write.")
        paths += check_target(field, target, leaves_gaps=job.domain is not None)
    paths += extras(arguments)
    check_outputs(paths, job.inputs, arguments.overwrite)
    return paths


@contextmanager
def _checkpoint(job: Job, target: Target, large: bool) -> Iterator[Checkpoint | None]:
    """Finished tiles stay beside OUT until it is written, so that the same command can go on from them."""
    if not large:
        yield None
        return
    place = target.path if target.path.name not in ("", "..") else target.path.resolve()
    folder = place.with_name(f"{place.name}.partial")
    checkpoint = Checkpoint.open(folder, fingerprint(job.inputs, target.provenance))
    if checkpoint.finished:
        say(f"Going on from {checkpoint.finished:,} finished pieces in {folder}.")
    try:
        yield checkpoint
    except BaseException:
        if not checkpoint.finished:
            checkpoint.remove()
        raise
    checkpoint.remove()


def _summarise(job: Job, observed: int, report: Report, paths: list[Path]) -> None:
    outside = observed - report["observed"]
    unused = f", {outside:,} of them outside the domain" if outside else ""
    say(f"Read {job.describe()}, {observed:,} observed{unused}.")
    if report["filled"] or report["unfilled"]:
        left = f"; {report['unfilled']:,} stay missing" if report["unfilled"] else ""
        say(f"Filled {report['filled']:,} cells{left}.")
    elif job.domain is not None:
        say("Nothing is missing inside the domain.")
    else:
        say("Nothing is missing. If some value marks the gaps, name it with --nodata V.")
    if report["filled"] and report["expected_mae"] is not None:
        say(f"Expected error in the gaps: {job.with_units(report['expected_mae'])} (mean absolute).")
    if report["filled"] and report["transform"]:
        say(describe_warp(report["transform"]))
    names = list(map(str, paths))
    say(f"Wrote {', '.join(names if len(names) < 8 else [*names[:3], '...', *names[-3:]])}.")
