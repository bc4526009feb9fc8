"""The `dgmrf` command. Each subcommand is imported when it runs, so that --help and errors come at once.

`fill` and `grid` are one path, in `produce`, and `validate` opens its input in the same way. What differs
between a raster, points, area means and a graph is in `sources`.
"""

import sys
from collections.abc import Sequence
from importlib import import_module

from dgmrf.cli.arguments import parse
from dgmrf.cli.messages import print_line
from dgmrf.errors import DgmrfError
from dgmrf.signals import exiting_on_sigterm

_COMMANDS = {
    "fill": "dgmrf.cli.produce",
    "grid": "dgmrf.cli.produce",
    "validate": "dgmrf.cli.validate",
    "demo": "dgmrf.cli.demo",
}
# These read their own arguments.
_PASSED_THROUGH = {"train": "dgmrf.training.main", "gather": "dgmrf.training.gather"}
_FAILED = 1
_INTERRUPTED = 130  # as a shell reports Ctrl-C


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status. An error of ours becomes one line, with no traceback."""
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        if words and words[0] in _PASSED_THROUGH:
            return int(import_module(_PASSED_THROUGH[words[0]]).main(words[1:]))
        if words[:1] == ["-sc"]:  # a shell asks for completions in this way
            return int(import_module("dgmrf.training.completion").main(words))
        arguments = parse(words)
        with exiting_on_sigterm():  # so that half-written files are removed
            import_module(_COMMANDS[arguments.command]).run_command(arguments)
    except (DgmrfError, OSError) as error:
        print_line(f"dgmrf: error: {error}", sys.stderr)
        return _FAILED
    except MemoryError:
        print_line("dgmrf: error: Out of memory. Use fewer --threads or --samples.", sys.stderr)
        return _FAILED
    except KeyboardInterrupt:
        print_line("dgmrf: interrupted.", sys.stderr)
        return _INTERRUPTED
    return 0
