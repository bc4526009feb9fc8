"""Where local copies of the data sets are looked for."""

import os
from pathlib import Path


def data_folder() -> Path | None:
    """The folder that `DGMRF_DATA` names, which is tried before any download."""
    folder = os.environ.get("DGMRF_DATA")
    return Path(folder).expanduser() if folder else None
