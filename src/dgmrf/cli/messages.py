"""Lines for the terminal."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TextIO

_SCORE_WIDTH = 11
_MOST_NAMES = 7  # of files that are all listed
_NAMES_AT_EACH_END = 3


def print_line(line: str, stream: TextIO | None = None) -> None:
    """Print one line, whatever control characters it holds, and whatever the terminal's encoding."""
    stream = stream or sys.stdout
    text = "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in line)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def print_warnings(lines: Iterable[str]) -> None:
    """Print each as a warning, on standard error."""
    for line in lines:
        print_line(f"Warning: {line}", sys.stderr)


def print_scores(scores: Mapping[str, Mapping[str, float]]) -> None:
    """Print a row for each method. The first has all the scores, and one with no sd has only two of them."""
    names = list(next(iter(scores.values())))
    width = max(map(len, scores))
    print_line(" " * width + "".join(name.upper().rjust(_SCORE_WIDTH) for name in names))
    for method, row in scores.items():
        cells = [f"{row[name]:#.4g}" if name in row else "-" for name in names]
        print_line(method.ljust(width) + "".join(cell.rjust(_SCORE_WIDTH) for cell in cells))


def print_written(paths: Sequence[Path]) -> None:
    """Name the files that were written, or the first and the last of many."""
    names = [str(path) for path in paths]
    if len(names) > _MOST_NAMES:
        names = [*names[:_NAMES_AT_EACH_END], "...", *names[-_NAMES_AT_EACH_END:]]
    if names:
        print_line(f"Wrote {', '.join(names)}.")
