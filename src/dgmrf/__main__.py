"""The `dgmrf` process. `dgmrf.cli.main` is the same command for a caller that lives on."""

import gc
import sys

from dgmrf.cli import main

# Imports make a million objects and no garbage. Searching them, then and at exit, takes a sixth of a fill.
_OBJECTS_BETWEEN_SEARCHES = 50_000


def run() -> None:
    """Run the command that the process was started with, and exit with its status."""
    gc.set_threshold(_OBJECTS_BETWEEN_SEARCHES)
    status = main()
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":  # worker processes import this module too
    run()
