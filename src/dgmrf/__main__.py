"""The `dgmrf` process. `dgmrf.cli.main` is the same command for a caller that lives on."""

import gc
import sys

from dgmrf.cli import main


def run() -> None:
    # Imports make a million objects and no garbage. Searching them, now and at exit, takes a sixth of a fill.
    gc.set_threshold(50_000)
    status = main()
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":  # worker processes import this module too
    run()
