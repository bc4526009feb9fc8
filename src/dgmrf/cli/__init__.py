"""The `dgmrf` command. Each subcommand is imported when it runs, so that --help and errors come at once."""

import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from dgmrf.cli.arguments import parse
from dgmrf.cli.messages import say
from dgmrf.errors import DgmrfError

# These read their own arguments.
_PASSED_THROUGH = {"train": "dgmrf.training.main", "gather": "dgmrf.training.gather"}


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        if words and words[0] in _PASSED_THROUGH:
            return int(import_module(_PASSED_THROUGH[words[0]]).main(words[1:]))
        arguments = parse(words)
        with _tidy_termination():
            import_module(f"dgmrf.cli.{arguments.command}").run(arguments)
    except (DgmrfError, OSError) as error:
        say(f"dgmrf: error: {error}", sys.stderr)
        return 1
    except MemoryError:
        say("dgmrf: error: Out of memory. Use fewer --threads or --samples.", sys.stderr)
        return 1
    except KeyboardInterrupt:
        say("dgmrf: interrupted.", sys.stderr)
        return 130
    return 0


@contextmanager
def _tidy_termination() -> Iterator[None]:
    """Let SIGTERM unwind the stack, so that half-written files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
