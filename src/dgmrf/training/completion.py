"""Hydra's tab completion, for a program whose Hydra part is a subcommand. It must import nothing slow.

`eval "$(dgmrf train -sc install=bash)"` has the shell call `dgmrf -sc query=bash` at each Tab, with the line
so far in COMP_LINE.
"""

import os
import re
import sys
from unittest.mock import patch

import hydra

from dgmrf.training.config import CONFIG_MODULE, HYDRA_VERSION, PRIMARY_CONFIG

_COMMANDS = ("fill", "grid", "validate", "demo", "train", "gather")


def main(argv: list[str]) -> int:
    """Carry out `-sc install=SHELL`, `-sc uninstall=SHELL` or `-sc query=SHELL`."""
    line = os.environ.get("COMP_LINE", "")
    if any(word.startswith("query=") for word in argv):
        of_train = re.fullmatch(r"\s*\S+\s+train(\s.*)", line)
        if of_train is None:
            _complete_a_command(line)
            return 0
        line = f"dgmrf{of_train[1]}"  # Hydra expects the overrides straight after the program's name
    with patch.object(sys, "argv", ["dgmrf", *argv]), patch.dict(os.environ, COMP_LINE=line):
        hydra.main(f"pkg://{CONFIG_MODULE}", PRIMARY_CONFIG, version_base=HYDRA_VERSION)(_never_run)()
    return 0


def _complete_a_command(line: str) -> None:
    """After any other command nothing is printed, so that the shell offers files."""
    first_word = re.fullmatch(r"\s*\S+\s+(\S*)", line)
    if first_word:
        print("\n".join(command for command in _COMMANDS if command.startswith(first_word[1])))


def _never_run(config: object) -> None:
    """Hydra asks for a task, though completing runs none."""
