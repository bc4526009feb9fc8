"""`dgmrf validate IN`"""

from argparse import Namespace

from dgmrf.api.notes import progress_bar
from dgmrf.cli.closing import describe_method
from dgmrf.cli.flags import Flags
from dgmrf.cli.messages import print_line, print_scores, print_warnings, print_written
from dgmrf.cli.running import announcing_compilation
from dgmrf.cli.sources import open_source
from dgmrf.cli.sources.source import Source
from dgmrf.core.data import Data, Nodes, Points, Raster, Records
from dgmrf.core.prediction import Json
from dgmrf.io.outputs import Outputs, check_outputs
from dgmrf.pipeline.lazy import in_this_thread
from dgmrf.pipeline.validation import Validation, validate
from dgmrf.pipeline.validation.hiding import (
    AT_RANDOM,
    FOLDS,
    IN_BLOCKS,
    LIKE_THE_GAPS,
    LONG_STRETCHES,
    WHOLE_DATES,
    WHOLE_STATIONS,
)

_HOW_TO_READ = (
    "Lower is better, but CVG, the share of values inside their 95 % intervals, should be near 0.95."
)
_HEADINGS = {
    LIKE_THE_GAPS: "Hid {count:,} observed {noun} and filled them:",
    WHOLE_DATES: "Hid every seventh date whole:",
    AT_RANDOM: f"Predicted {{count:,}} {{noun}} from the others, in {FOLDS} folds. At random:",
    IN_BLOCKS: "In spatial blocks:",
    LONG_STRETCHES: "Hid a tenth of the time, in one stretch, at every third station:",
    WHOLE_STATIONS: f"Hid whole stations, in {FOLDS} folds:",
}
_REPORT_KEYS = {
    LIKE_THE_GAPS: "scores",
    AT_RANDOM: "scores",
    WHOLE_DATES: "date_scores",
    IN_BLOCKS: "block_scores",
    LONG_STRETCHES: "stretch_scores",
    WHOLE_STATIONS: "station_scores",
}
_DISTANCE_UNITS: dict[type[Data], str] = {Raster: "cells", Nodes: "edges", Records: "steps"}
_PRINTED_LEVELS = (0.5, 0.7, 0.8, 0.9, 0.95)


def run_command(arguments: Namespace) -> None:
    """Score the input, write any picture and report, and print the scores."""
    flags = Flags.of(arguments)
    options = flags.options()
    source = open_source(flags)
    check_outputs(flags.side_outputs, source.inputs, flags.overwrite)
    data = source.data
    print_warnings(source.warnings)

    with announcing_compilation(), progress_bar() as progress:
        validation = validate(data, options, progress, source.names)
    print_warnings(validation.warnings)

    with in_this_thread(), Outputs(source.inputs) as outputs:
        if flags.plot:
            with outputs.staged(flags.plot) as path:
                source.draw_validation(validation).savefig(path)
        if flags.report:
            with outputs.staged(flags.report) as path:
                flags.write_report(path, _report(validation, source.warnings))
    _print_summary(source, validation)
    for line in describe_method(validation.folds[0].forecast):
        print_line(line)
    print_written(flags.side_outputs)


def _report(validation: Validation, notices: list[str]) -> Json:
    return {
        "plan": validation.folds[0].forecast.plan.as_report(),
        "hidden": len(validation.main_trial.truth),
        **{_REPORT_KEYS[way]: trial.scores for way, trial in validation.trials.items()},
        **validation.main_trial.checks,
        "suspects": validation.suspects,
        "unscored": validation.unscored,
        "warnings": [*notices, *validation.warnings],
    }


def _print_summary(source: Source, validation: Validation) -> None:
    data = source.data
    print_line(f"Read {source.describe()}.")
    if isinstance(data, Raster) and validation.data.shape != data.shape:
        axes = zip(("slices", "rows", "columns"), validation.window, data.shape, strict=True)
        cuts = [
            f"{name} {span.start} to {span.stop - 1}"
            for name, span, length in axes
            if span.stop - span.start < length
        ]
        print_line(f"Tried a part of it: {', '.join(cuts)}.")
    if isinstance(data, Records) and validation.data.shape != data.shape:
        print_line(f"Tried {validation.data.shape[2]:,} of the stations.")
    if isinstance(data, Points) and data.days is not None:
        print_line("Each station was hidden on all of its dates at once.")
    for way, trial in validation.trials.items():
        print_line(_HEADINGS[way].format(count=len(trial.truth), noun=data.noun))
        print_scores(trial.scores)
    for why, count in validation.unscored.items():
        if count:
            print_line(f"Not scored: {count:,} hidden {data.noun} that {why}.")
    print_line(_HOW_TO_READ)

    checks = validation.main_trial.checks
    held = [
        f"{level:.0%} hold {share:.0%}" for level, share in checks["reliability"] if level in _PRINTED_LEVELS
    ]
    print_line(f"Intervals of {', '.join(held)}.")
    if not isinstance(data, Points):
        unit = _DISTANCE_UNITS[type(data)]
        by_distance = [f"{share:.2f} from {least:g}" for least, share, _ in checks["coverage_by_distance"]]
        print_line(f"CVG by distance from the data, in {unit}: {', '.join(by_distance)}.")
