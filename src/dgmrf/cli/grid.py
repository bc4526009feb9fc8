"""`dgmrf grid`, and `dgmrf validate` on points."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask
import numpy as np

from dgmrf.cli.messages import HOW_TO_READ, describe_warp, say, say_scores, warn
from dgmrf.cli.opening import open_named, read
from dgmrf.cli.shared import extras, noting, options_of, refuse_flags, target_of, write_report
from dgmrf.cli.tables import check_columns, write_columns
from dgmrf.errors import InputError
from dgmrf.filling.gridding.api import GridResult, Mapped, crs_for, map_areas, map_points
from dgmrf.filling.gridding.survey import Survey
from dgmrf.filling.gridding.validation import FOLDS, cross_validate
from dgmrf.io.field import Field, Product
from dgmrf.io.formats import check_target, open_field, write_field
from dgmrf.io.outputs import Outputs, check_outputs
from dgmrf.io.table.columns import LAYERS, PARQUET, TEXT, Table, read_table
from dgmrf.io.text import is_number
from dgmrf.labels.headings import degrees_by_name, position_columns
from dgmrf.labels.places import listed, parsed_crs, transformed
from dgmrf.labels.storage import Storage


class _Sources:
    """The rasters that the flags name, and every file that is read."""

    def __init__(self, arguments: Namespace, table: Table | None) -> None:
        columns = [name.lower() for name in table.names] if table else []
        specs = [spec for spec in arguments.covariate or () if spec.lower() not in columns]
        fields = {spec: open_named(spec) for spec in (*specs, getattr(arguments, "like", None)) if spec}
        self.rasters = {spec: read(fields[spec]).compute() for spec in specs}
        self.like = fields[arguments.like].data if getattr(arguments, "like", None) else None
        self.paths = [
            arguments.input,
            *(path for each in fields.values() for path in (each.path, *each.sidecars)),
        ]
        self.paths += [arguments.at] if getattr(arguments, "at", None) else []


def _places(table: Table, arguments: Namespace) -> tuple[np.ndarray, np.ndarray, Any, list[str]]:
    """x, y, the CRS that the table implies, and the columns that they came from."""
    if bool(arguments.x) != bool(arguments.y):
        raise InputError("Give both --x and --y, or neither.")
    found = position_columns(table.names) or ((0, 1) if table.names[:2] == ["1", "2"] else None)
    if arguments.x and (table.path == arguments.input or arguments.x in table.names):
        names = [table.find(arguments.x, "--x"), table.find(arguments.y, "--y")]
    elif table.geometry is not None:
        return table.geometry[:, 0], table.geometry[:, 1], table.crs, [table.names[k] for k in found or ()]
    elif found:
        names = [table.names[k] for k in found]
    else:
        raise InputError(
            f"Name the coordinates of {table.path} with --x and --y. It has: {', '.join(table.names)}."
        )
    if table.dialect:  # a row of units at the top, or notes and totals at the foot
        placed = (
            [k for k in range(len(table.frame)) if k < 5 or k >= len(table.frame) - 20]
            if len(table.frame) < 10**6
            else []
        )
        texts = [k for k in placed if not any(is_number(str(table.frame[name].iloc[k])) for name in names)]
        words = [k for k in texts if any(str(table.frame[name].iloc[k]).strip() for name in names)]
        if words and len(words) < len(table.frame):
            table.warnings.append(f"Left out {table.where(words[0])}: it has text for coordinates.")
            table.frame = table.frame.drop(table.frame.index[words])
    return table.numbers(names[0]), table.numbers(names[1]), degrees_by_name(names[0]), names


def _check_crs(given: Any, own: Any, x: np.ndarray, y: np.ndarray, table: Table) -> None:
    if not (given and own) or given.equals(own, ignore_axis_order=True):
        return
    if own.is_geographic and not given.is_geographic and not ((abs(x) > 360) | (abs(y) > 360)).any():
        raise InputError(
            f"--crs says what the points are in, but {table.path} has longitudes and latitudes. "
            "Leave it out; to map them in another CRS, give --like."
        )
    if table.crs:
        table.warnings.append(f"--crs replaces the CRS of {table.path}, {own.name}; nothing is reprojected.")


def _survey(arguments: Namespace, table: Table, sources: _Sources) -> tuple[Survey, str]:
    x, y, crs, used = _places(table, arguments)
    columns = {
        spec: table.find(spec, "--covariate")
        for spec in arguments.covariate or ()
        if spec not in sources.rasters
    }
    own_noise = [table.find(arguments.noise, "--noise")] if isinstance(arguments.noise, str) else []
    wanted = arguments.value or getattr(arguments, "var", None)
    name = (
        table.find(wanted, "--value")
        if wanted
        else table.only_numbers([*used, *columns.values(), *own_noise], "--value")
    )
    values = table.numbers(name)
    values = np.where(np.isin(values, arguments.nodata), np.nan, values) if arguments.nodata else values
    noise = table.numbers(own_noise[0]) if own_noise else arguments.noise
    covariates = sources.rasters | {spec: table.numbers(each) for spec, each in columns.items()}
    _check_crs(parsed_crs(arguments.crs), parsed_crs(crs), x, y, table)
    crs = crs_for(arguments.crs or crs, sources.like)
    survey = Survey.of(x, y, values, crs, noise, covariates, table.where, sources.like)
    survey.notes[:0] = table.warnings
    return survey, name


def run(arguments: Namespace) -> None:
    options, notes = options_of(arguments), list[str]()
    table = (
        read_table(arguments.input) if arguments.input.suffix.lower() in (*TEXT, *PARQUET, *LAYERS) else None
    )
    sources, survey = _Sources(arguments, table), None
    check_outputs([arguments.output, *extras(arguments)], sources.paths, arguments.overwrite)
    refuse_flags(arguments, "plot" if arguments.at else "", "--at, which makes no map")
    sites = read_table(arguments.at) if arguments.at else None
    with noting(notes):
        if table is None:
            refuse_flags(arguments, "noise x y crs at", "a raster")
            coarse = open_field(arguments.input, arguments.value, arguments.band, arguments.nodata or ())
            mapped = map_areas(
                read(coarse).compute(), arguments.resolution, sources.like, sources.rasters, options
            )
            notes += coarse.warnings
        else:
            survey, name = _survey(arguments, table, sources)
            del table
            if sites is not None:
                check_columns(sites, target_of(arguments), _column_for(name, sites), own=False)
            elif any(raster is None for raster in survey.rasters.values()):
                raise InputError(
                    "A column as a covariate is known at the points only. Give --at SITES, or a raster."
                )
            mapped = map_points(survey, arguments.resolution, sources.like, options, name)
    report = mapped.report | {"warnings": notes + mapped.report["warnings"]}
    warn(report["warnings"])
    with dask.config.set(scheduler=dask.get), Outputs(sources.paths) as outputs:
        paths = (
            _write_grid(arguments, mapped, survey, sources, outputs)
            if sites is None
            else _write_sites(arguments, mapped, sites, sources, outputs)
        )
        if arguments.report:
            with outputs.staged(arguments.report) as path:
                write_report(path, arguments, report)
    say(
        f"Read {report['observed']:,} {'points' if survey else 'cells'} of {mapped.grid.name} in "
        f"{arguments.input}."
    )
    rows, columns = mapped.grid.shape
    say(
        f"Mapped {rows:,} x {columns:,} cells." if sites is None else f"Predicted {len(sites.frame):,} sites."
    )
    if report["transform"]:
        say(describe_warp(report["transform"]))
    say(f"Wrote {', '.join(map(str, paths + extras(arguments)))}.")


def _write_grid(
    arguments: Namespace, mapped: Mapped, survey: Survey | None, sources: _Sources, outputs: Outputs
) -> list[Path]:
    target, result = target_of(arguments), GridResult(mapped)
    field = Field(arguments.input, "map", mapped.grid.chunk(), Storage(np.dtype(float)))
    paths = check_target(field, target)
    check_outputs(paths, sources.paths, arguments.overwrite)
    warn(field.warnings)
    others = *map(result.quantile, target.quantiles), *map(result.exceedance, target.thresholds)
    product = Product(result.mean, result.sd, result.samples, others)
    with outputs.staged(target.path) as path:
        write_field(field, replace(target, path=path), product)
    if arguments.plot:
        from dgmrf.plots import map_figure

        points = None
        if survey is not None:
            x, y = transformed(survey.x, survey.y, survey.plane.crs, crs_for(None, mapped.grid))
            points = x if sources.like is not None else survey.plane.unwrapped(x), y, survey.points.values
        with outputs.staged(arguments.plot) as path:
            map_figure(result.mean, result.sd, points, f"{arguments.input.name}: {mapped.grid.name}").savefig(
                path
            )
    return paths


def _column_for(name: str, sites: Table) -> str:
    """Sites may have measured values of their own, to compare with."""
    return f"{name}_predicted" if name in sites.names else name


def _write_sites(
    arguments: Namespace, mapped: Mapped, sites: Table, sources: _Sources, outputs: Outputs
) -> list[Path]:
    target, (x, y, crs, _) = target_of(arguments), _places(sites, arguments)
    crs = (
        parsed_crs(crs)
        if crs and mapped.crs and (sites.geometry is not None or not mapped.crs.is_geographic)
        else mapped.crs
    )
    given = {
        spec: sites.numbers(sites.find(spec, "--covariate"))
        for spec in arguments.covariate or ()
        if spec not in sources.rasters
    }
    with noting(notes := list[str]()):
        forecast = mapped.at(x, y, crs, given, target.samples, sites.where)
    warn(notes)
    if (blank := np.isnan(forecast.latent[0]).ravel()).any():
        warn([f"No prediction for {listed(blank, sites.where)}: a coordinate or a covariate is missing."])
    with outputs.staged(target.path) as path:
        write_columns(
            path,
            sites,
            target,
            check_columns(sites, target, _column_for(str(mapped.grid.name), sites), own=False),
            forecast,
            mapped.model,
        )
    return [target.path]


def validate(arguments: Namespace) -> None:
    refuse_flags(arguments, "band domain clouds clouds_are grow period model", "scattered points")
    options, table = options_of(arguments), read_table(arguments.input)
    sources = _Sources(arguments, table)
    check_outputs(extras(arguments), sources.paths, arguments.overwrite)
    with noting(notes := list[str]()):
        survey, name = _survey(arguments, table, sources)
    survey.notes.extend(notes)
    warn(survey.notes)
    trial = cross_validate(survey.points, options)
    titles = {"random": "At random", "blocks": "In spatial blocks"}
    with Outputs(sources.paths) as outputs:
        if arguments.plot:
            from dgmrf.plots import errors_figure

            with outputs.staged(arguments.plot) as path:
                errors = {titles[kind]: each for kind, each in trial.errors.items()}
                errors_figure(trial.points.values, errors, trial.points.places).savefig(path)
        if arguments.report:
            with outputs.staged(arguments.report) as path:
                report = {
                    "hidden": len(trial.points.values),
                    "scores": trial.scores["random"],
                    "block_scores": trial.scores["blocks"],
                }
                write_report(path, arguments, report | {"warnings": survey.notes})
    say(f"Predicted {name} at {len(trial.points.values):,} points from the others, in {FOLDS} folds.")
    for kind, scores in trial.scores.items():
        say(f"{titles[kind]}:")
        say_scores(scores)
    say(HOW_TO_READ)
