"""Lines for the terminal."""

import sys
from collections.abc import Iterable
from typing import Any, TextIO

HOW_TO_READ = (
    "Lower is better, but CVG, the share of values inside their 95 % intervals, should be near 0.95."
)


def say(line: str, stream: TextIO | None = None) -> None:
    """One line, whatever control characters a file's names hold, and whatever the terminal's encoding."""
    stream = stream or sys.stdout
    text = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in line)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def warn(lines: Iterable[str]) -> None:
    for line in lines:
        say(f"Warning: {line}", sys.stderr)


def say_scores(scores: dict[str, dict[str, float]]) -> None:
    """A row for each method; those with no sd have only the first two scores."""
    names, width = list(next(iter(scores.values()))), max(map(len, scores))
    say(" " * width + "".join(f"{name.upper():>11}" for name in names))
    for method, row in scores.items():
        say(f"{method:<{width}}" + "".join(f"{row[n]:>#11.4g}" if n in row else f"{'-':>11}" for n in names))


def describe_warp(warp: dict[str, Any]) -> str:
    kind = f"a power of {warp['power']:.2g}" if abs(warp["power"]) >= 0.005 else "a logarithm"
    bend = [f"warped by {kind}"] * (warp["power"] != 1)
    ends = [
        f"kept {side} {warp[end]:g}"
        for side, end in (("from falling below", "floor"), ("from rising above", "ceiling"))
        if warp[end] is not None
    ]
    return f"The values were {' and '.join(bend + ends)}, so use --quantiles for intervals, not the sd."
