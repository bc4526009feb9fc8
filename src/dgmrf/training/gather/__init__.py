"""`dgmrf gather`: the runs in a folder as one table and one plot, averaged over seeds."""

import argparse
from pathlib import Path

from dgmrf.errors import InputError
from dgmrf.training.gather.display import comparison_markdown, summary_figure, summary_markdown
from dgmrf.training.gather.runs import read_runs
from dgmrf.training.gather.summary import summarise


def main(argv: list[str]) -> int:
    """Carry out the words that follow `dgmrf gather`. Return 0, or raise an InputError."""
    arguments = _parse(argv)
    summary = summarise(read_runs(arguments.folder))
    text = comparison_markdown(summary, arguments.compare) if arguments.compare else summary_markdown(summary)

    output = arguments.output or arguments.folder
    try:
        output.mkdir(parents=True, exist_ok=True)
        summary.table.to_csv(output / "table.csv", index=False)
        (output / "table.md").write_text(text, encoding="utf-8")
        summary_figure(summary).savefig(output / "plot.png")
    except OSError as error:
        raise InputError(f"Cannot write to {output} ({error.strerror}); choose another --output.") from error
    print(f"{text}\nWrote table.md, table.csv and plot.png to {output}")
    return 0


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="dgmrf gather", description="Tabulate and plot the runs of a sweep."
    )
    parser.add_argument("folder", type=Path, help="a sweep folder, or any folder with runs below it")
    parser.add_argument(
        "--output", type=Path, help="where table.md, table.csv and plot.png go (default: FOLDER)"
    )
    parser.add_argument("--compare", metavar="KEY", help="set this option's values side by side, as columns")
    return parser.parse_args(argv)
