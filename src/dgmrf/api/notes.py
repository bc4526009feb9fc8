"""How a job speaks to its user while it runs: a progress bar, and warnings that also go into the report."""

import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from dgmrf.core.settings import Progress, no_progress
from dgmrf.errors import DgmrfWarning

_WIDEST_BAR = 79  # characters


@contextmanager
def progress_bar(wanted: bool | None = None) -> Iterator[Progress]:
    """Show a bar on standard error. If it is neither wanted nor unwanted, only a terminal gets one."""
    if wanted is None:
        wanted = sys.stderr is not None and sys.stderr.isatty()
    if not wanted:
        yield no_progress
        return
    from tqdm import tqdm

    terminal = shutil.get_terminal_size()  # tqdm shows nothing where a terminal claims to have no size
    with tqdm(
        total=1.0,
        bar_format="Filling {percentage:3.0f}% |{bar}| {elapsed}<{remaining}",
        leave=False,
        smoothing=0,
        miniters=0,
        ncols=min(terminal.columns - 1, _WIDEST_BAR),
        nrows=terminal.lines,
    ) as bar:
        yield lambda share: bar.update(max(0.0, min(share, 1 - bar.n)))


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather the text of our own warnings in the block, in place of showing them.

    Others are shown as usual.
    """
    lines: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DgmrfWarning)
        yield lines
    for warning in caught:
        if warning.category is DgmrfWarning:
            lines.append(str(warning.message))
        else:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
