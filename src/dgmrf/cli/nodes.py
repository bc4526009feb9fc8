"""`dgmrf fill` and `dgmrf validate` with `--edges`."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from dgmrf.cli.messages import HOW_TO_READ, describe_warp, say, say_scores, warn
from dgmrf.cli.shared import extras, noting, options_of, refuse_flags, target_of, write_report
from dgmrf.cli.tables import check_columns, write_columns
from dgmrf.errors import InputError
from dgmrf.filling import validation
from dgmrf.filling.notices import suspect_warnings
from dgmrf.filling.reports import report_of
from dgmrf.filling.routes import fill_any
from dgmrf.filling.tiling.runner import Runner
from dgmrf.io.outputs import Outputs, check_outputs
from dgmrf.io.table.columns import Table, read_table
from dgmrf.labels.graphs import from_edges
from dgmrf.labels.headings import first_word
from dgmrf.model.file import model_file
from dgmrf.observations.scene import Scene

_IDS, _WEIGHTS = ("id", "node", "geoid", "fips", "code", "name"), ("weight", "w", "strength")
_ENDS = (("source", "target"), ("from", "to"), ("u", "v"), ("src", "dst"))


def _headed(table: Table, words: tuple[str, ...]) -> list[str]:
    return [name for word in words for name in table.names if first_word(name) == word]


def _read(arguments: Namespace) -> tuple[Table, str, Scene, list[str]]:
    refuse_flags(arguments, "band domain clouds clouds_are grow period every keep_dtype scheduler", "a graph")
    if isinstance(arguments.noise, str):
        raise InputError("A graph takes one level of noise. Give a number.")
    table, edges, notes = read_table(arguments.input), read_table(arguments.edges), list[str]()
    key, columns = (
        (*_headed(table, _IDS), table.names[0])[0],
        [table.find(c, "--covariate") for c in arguments.covariate or ()],
    )
    name = (
        table.find(arguments.var, "--var") if arguments.var else table.only_numbers([key, *columns], "--var")
    )
    ends = next((found for pair in _ENDS if len(found := _headed(edges, pair)) == 2), None)
    rest = [each for each in edges.names if each not in _headed(edges, _WEIGHTS)]
    first, second = ends or (*rest, *edges.names)[:2]
    weight = (*_headed(edges, _WEIGHTS), "3" if edges.names == ["1", "2", "3"] else None)[0]
    if unused := [each for each in edges.names if each not in (first, second, weight)]:
        notes.append(
            f"The edges run from {first} to {second}; {', '.join(unused)} is not used. Head weights `weight`."
        )
    with noting(notes):
        weights = None if weight is None else edges.numbers(weight)
        graph = from_edges(
            pd.Index(table.labels(key)),
            edges.labels(first),
            edges.labels(second),
            weights,
            edges.where,
            table.where,
        )
    values = table.numbers(name)
    values = np.where(np.isin(values, arguments.nodata or ()) | np.isinf(values), np.nan, values)
    scene = replace(Scene.of(values[None, None], [table.numbers(each) for each in columns]), graph=graph)
    return table, name, scene, notes + table.warnings + suspect_warnings(values, "--nodata {}")


def _inputs(arguments: Namespace) -> list[Path]:
    return [arguments.input, arguments.edges, *([model_file(arguments.model)] if arguments.model else [])]


def fill(arguments: Namespace) -> None:
    refuse_flags(arguments, "plot", "a graph, which has no map; `dgmrf validate` draws its errors")
    options, target, paths = (
        options_of(arguments),
        target_of(arguments),
        [arguments.output, *extras(arguments)],
    )
    check_outputs(paths, _inputs(arguments), arguments.overwrite)
    table, name, scene, notes = _read(arguments)
    names = check_columns(table, target, name, own=True)
    warn(notes)
    forecast = fill_any(scene, options, Runner(lambda share: None))
    model, accounts, _ = forecast.summary
    report = report_of(accounts, warp=model.warp)
    warn(report["warnings"])
    with Outputs(_inputs(arguments)) as outputs:
        with outputs.staged(target.path) as path:
            write_columns(path, table, target, names, forecast, model)
        if arguments.report:
            with outputs.staged(arguments.report) as path:
                write_report(path, arguments, report | {"warnings": notes + report["warnings"]})
        if arguments.save_model:
            with outputs.staged(arguments.save_model) as path:
                model.save(path)
    say(
        f"Read {name} on {scene.values.size:,} nodes, {report['observed']:,} observed, with "
        f"{scene.graph.nnz // 2:,} edges."
    )
    say(f"Filled {report['filled']:,} nodes.")
    if report["expected_mae"] is not None:
        say(f"Expected error there: {report['expected_mae']:.3g} (mean absolute).")
    if report["transform"]:
        say(describe_warp(report["transform"]))
    say(f"Wrote {', '.join(map(str, paths))}.")


def validate(arguments: Namespace) -> None:
    options = options_of(arguments)
    check_outputs(extras(arguments), _inputs(arguments), arguments.overwrite)
    _, name, scene, notes = _read(arguments)
    warn(notes)
    trial = validation.validate(scene, options)
    with Outputs(_inputs(arguments)) as outputs:
        if arguments.plot:
            from dgmrf.plots import errors_figure

            hidden = np.isnan(trial.data) & np.isfinite(trial.truth)
            with outputs.staged(arguments.plot) as path:
                errors_figure(
                    trial.truth[hidden], {"Hidden nodes": (trial.mean - trial.truth)[hidden]}, None
                ).savefig(path)
        if arguments.report:
            with outputs.staged(arguments.report) as path:
                write_report(
                    path,
                    arguments,
                    {"hidden": trial.hidden, "scores": trial.scores, **trial.checks, "warnings": notes},
                )
    say(f"Hid {name} on {trial.hidden:,} nodes and filled them:")
    say_scores(trial.scores)
    say(HOW_TO_READ)
