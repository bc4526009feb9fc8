"""`dgmrf validate IN`"""

from argparse import Namespace
from dataclasses import replace
from importlib import import_module

from dgmrf.cli.job import Job
from dgmrf.cli.messages import HOW_TO_READ, say, say_scores, warn
from dgmrf.cli.shared import extras, write_report
from dgmrf.errors import InputError
from dgmrf.filling.notices import progress_bar
from dgmrf.filling.validation import validate
from dgmrf.io.outputs import Outputs, check_outputs
from dgmrf.io.table.columns import LAYERS, PARQUET
from dgmrf.io.table.points import ScatteredError
from dgmrf.labels.axes import space_last


def run(arguments: Namespace) -> None:
    if arguments.edges:
        return import_module("dgmrf.cli.nodes").validate(arguments)
    if (
        arguments.value
        or arguments.x
        or arguments.crs
        or arguments.input.suffix.lower() in (*PARQUET, *LAYERS[1:])
    ):
        return import_module("dgmrf.cli.grid").validate(arguments)
    try:
        job = Job.open(arguments)
    except InputError as error:
        if isinstance(error, ScatteredError) or (
            arguments.input.suffix.lower() == ".gpkg" and "no raster" in str(error)
        ):
            return import_module("dgmrf.cli.grid").validate(arguments)
        raise
    paths = extras(arguments)
    check_outputs(paths, job.inputs, arguments.overwrite)
    prepared, warnings = job.load()
    grid, scene = prepared.grid, prepared.scene
    warn(warnings)
    with progress_bar(None) as progress:
        trial = validate(scene, replace(job.options, noise=prepared.noise or job.options.noise), progress)
    warn(trial.warnings)

    with Outputs(job.inputs) as outputs:
        if arguments.plot:
            labelled = space_last(grid.data)
            if labelled.ndim == 3:
                stack = labelled[trial.window]
            else:
                stack = labelled[(0,) * (labelled.ndim - 2)][trial.window[1:]].expand_dims(
                    slices=len(trial.data)
                )
            with outputs.staged(arguments.plot) as path:
                layers = (trial.data, trial.mean, trial.sd, trial.truth)
                job.write_plot(
                    path,
                    *(stack.copy(data=layer) for layer in layers),
                    checks=trial.checks,
                    interval=[stack.copy(data=end) for end in trial.interval],
                )
        if arguments.report:
            with outputs.staged(arguments.report) as path:
                report = {
                    "hidden": trial.hidden,
                    "scores": trial.scores,
                    **({"date_scores": trial.date_scores} if trial.date_scores else {}),
                    **trial.checks,
                    "warnings": warnings + trial.warnings,
                }
                write_report(path, arguments, report)

    say(f"Read {job.describe()}.")
    if trial.data.shape != scene.values.shape:
        spans = zip(("slices", "rows", "columns"), trial.window, scene.values.shape, strict=True)
        cut = [f"{name} {s.start} to {s.stop - 1}" for name, s, length in spans if s.stop - s.start < length]
        say(f"Tried a part of it: {', '.join(cut)}.")
    say(f"Hid {trial.hidden:,} observed cells and filled them:")
    say_scores(trial.scores)
    if trial.date_scores:
        say("Hid every seventh date whole:")
        say_scores(trial.date_scores)
    say(HOW_TO_READ)
    say(
        "Intervals of "
        + ", ".join(f"{level:.0%} hold {share:.0%}" for level, share in trial.checks["reliability"][2:-1])
        + "."
    )
    bands = (f"{share:.2f} from {least:g}" for least, share, _ in trial.checks["coverage_by_distance"])
    say(f"CVG by distance from the data, in cells: {', '.join(bands)}.")
    if paths:
        say(f"Wrote {', '.join(map(str, paths))}.")
