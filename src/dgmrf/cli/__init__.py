"""The `dgmrf` command. Each subcommand is imported when it runs, so that --help and errors come at once."""

import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from dgmrf.cli.arguments import parse
from dgmrf.cli.messages import say
from dgmrf.errors import DgmrfError
from dgmrf.signals import exit_by, handling

# These read their own arguments.
_PASSED_THROUGH = {"train": "dgmrf.training.main", "gather": "dgmrf.training.gather"}


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        if words and words[0] in _PASSED_THROUGH:
            return int(import_module(_PASSED_THROUGH[words[0]]).main(words[1:]))
        arguments = parse(words)
        with handling(exit_by, signal.SIGTERM):  # so that half-written files are removed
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
