"""`dgmrf fill IN OUT`"""

import json
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import dask
import xarray as xr

import dgmrf
from dgmrf.cli.job import Job
from dgmrf.cli.messages import describe_warp, say, warn
from dgmrf.errors import InputError
from dgmrf.filling.notices import progress_bar
from dgmrf.filling.options import check_level, check_threshold
from dgmrf.filling.reports import Report, report_of
from dgmrf.filling.tiling.partition import fits_in_memory
from dgmrf.filling.tiling.resume import Checkpoint, fingerprint
from dgmrf.filling.tiling.runner import Runner, cluster
from dgmrf.io.field import Product, Target
from dgmrf.io.formats import check_target, write_field
from dgmrf.io.outputs import Outputs, check_outputs
from dgmrf.model.file import Model


def run(arguments: Namespace) -> None:
    job = Job.open(arguments)
    provenance = {"dgmrf_version": dgmrf.__version__, "dgmrf_options": json.dumps(job.recorded_options)}
    levels = tuple(dict.fromkeys(map(check_level, arguments.quantiles or ())))
    thresholds = tuple(dict.fromkeys(map(check_threshold, arguments.exceeds or ())))
    target = Target(
        arguments.output, job.options.samples, arguments.keep_dtype, provenance, levels, thresholds
    )
    paths = _check(job, target)
    grid, scene, warnings = job.load()
    warn(warnings)
    from dgmrf.filling.routes import fill_any  # slow to import, and bad input should be refused at once

    with (
        cluster(arguments.scheduler) as client,
        _checkpoint(job, target, large=not fits_in_memory(scene.values.shape)) as checkpoint,
    ):
        if client is not None and not client.nthreads():
            warn(["The cluster has no worker yet. The job waits for one."])
        with progress_bar(None) as progress:
            runner = Runner(progress, job.options.threads, client, checkpoint)
            forecast = fill_any(scene, job.options, runner)
        model, accounts, tiles = forecast.summary
        report = report_of(accounts, tiles, warp=model.warp)
        warn(report["warnings"])
        report["warnings"][:0] = warnings
        others = [grid.layer(forecast.quantile(level, model), "quantile") for level in levels]
        others += [grid.layer(forecast.exceedance(each, model), "exceedance") for each in thresholds]
        _write(
            job, target, grid.data, Product(*grid.restore(forecast.layers()), tuple(others)), model, report
        )
    observed = report["observed"] if job.domain is None else int(grid.data.count())
    _summarise(job, observed, report, paths)


def _check(job: Job, target: Target) -> list[Path]:
    """Every file that will be written."""
    arguments = job.arguments
    if target.path.name in ("", ".."):
        raise InputError(f"{target.path} is a folder. Name a file to write.")
    paths = check_target(job.field, target, leaves_gaps=job.domain is not None)
    paths += [path for path in (arguments.plot, arguments.report, arguments.save_model) if path]
    check_outputs(paths, job.inputs, arguments.overwrite)
    return paths


def _write(
    job: Job, target: Target, data: xr.DataArray, product: Product, model: Model, report: Report
) -> None:
    arguments = job.arguments
    # Window by window in this thread: the file libraries are not thread-safe, and memory stays flat.
    with dask.config.set(scheduler=dask.get), Outputs(job.inputs) as outputs:
        with outputs.staged(target.path) as path:
            write_field(job.field, replace(target, path=path), product)
        if arguments.plot:
            with outputs.staged(arguments.plot) as path:
                job.write_plot(
                    path, data, product.mean, product.sd, checks=[each["checks"] for each in report["slices"]]
                )
        if arguments.report:
            with outputs.staged(arguments.report) as path:
                job.write_report(path, report)
        if arguments.save_model:
            with outputs.staged(arguments.save_model) as path:
                model.save(path)


@contextmanager
def _checkpoint(job: Job, target: Target, large: bool) -> Iterator[Checkpoint | None]:
    """Finished tiles stay beside OUT until it is written, so that the same command can go on from them."""
    if not large:
        yield None
        return
    folder = target.path.with_name(f"{target.path.name}.partial")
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
