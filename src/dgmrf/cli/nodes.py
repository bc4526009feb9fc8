"""`dgmrf fill` and `dgmrf validate` with `--edges`."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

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
from dgmrf.labels.places import listed
from dgmrf.model.file import model_file
from dgmrf.observations.scene import Scene

_IDS, _CODES, _WEIGHTS = ("id", "node"), ("geoid", "fips", "code", "name"), ("weight", "w", "strength")
_EDGE_IDS = ("id", "fid", "objectid", "index", "edge", "edge_id", "link", "link_id")
_ENDS = (("source", "target"), ("from", "to"), ("u", "v"), ("src", "dst"))


def _headed(table: Table, words: tuple[str, ...]) -> list[str]:
    return [name for word in words for name in table.names if first_word(name) == word]


def _ends(edges: Table) -> tuple[str, str]:
    if pair := next((found for pair in _ENDS if len(found := _headed(edges, pair)) == 2), None):
        return pair[0], pair[1]
    rest = [name for name in edges.named if name not in _headed(edges, _WEIGHTS)]
    rest = [name for name in rest if len(rest) < 3 or name.lower() not in _EDGE_IDS]
    first, second, *_ = rest if len(rest) > 1 else edges.names
    return first, second


def _id_column(table: Table, ends: np.ndarray) -> str:
    """The likeliest by its heading and place, of those that know the most `ends`."""
    likely, shares = [*_headed(table, _IDS), *table.named[:1], *_headed(table, _CODES), table.names[0]], {}
    for name in dict.fromkeys(likely):
        shares[name] = pd.Index(ends).isin(table.labels(name)).mean()
        if shares[name] == 1:
            break
    return max(shares, key=shares.__getitem__)


def _graph(table: Table, path: Path, notes: list[str]) -> tuple[sparse.csr_array, str]:
    """Its weights, and the column of the nodes' ids."""
    edges = read_table(path)
    sample = replace(edges, frame=edges.frame[:: len(edges.frame) // 1000 + 1])
    key = _id_column(table, np.concatenate([sample.labels(name) for name in _ends(edges)]))
    ids = pd.Index(table.labels(key))
    if edges.dialect and not edges.names[0].isdigit() and all(name in ids for name in _ends(edges)):
        edges = read_table(path, headed=False)
    first, second = _ends(edges)
    weight = (*_headed(edges, _WEIGHTS), "3" if edges.names == ["1", "2", "3"] else None)[0]
    if unused := [each for each in edges.named if each not in (first, second, weight)]:
        notes.append(
            f"The edges run from {first} to {second}; {', '.join(unused)} is not used. Head weights `weight`."
        )
    weights = None if weight is None else edges.numbers(weight)
    try:
        with noting(notes):
            graph = from_edges(
                ids, edges.labels(first), edges.labels(second), weights, edges.where, table.where
            )
    except InputError as error:
        raise InputError(f"{error} The columns read were {key}, and {first} and {second}.") from None
    if (alone := np.diff(graph.indptr) == 0).any():
        notes.append(
            f"No edge reaches {listed(alone, table.where)}. Remove any row that is no node, such as a total."
        )
    return graph, key


def _read(arguments: Namespace) -> tuple[Table, str, Scene, list[str]]:
    refuse_flags(arguments, "band domain clouds clouds_are grow period every keep_dtype scheduler", "a graph")
    if isinstance(arguments.noise, str):
        raise InputError("A graph takes one level of noise. Give a number.")
    table, notes = read_table(arguments.input), list[str]()
    columns = [table.find(each, "--covariate") for each in arguments.covariate or ()]
    graph, key = _graph(table, arguments.edges, notes)
    name = (
        table.find(arguments.var, "--var") if arguments.var else table.only_numbers([key, *columns], "--var")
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
