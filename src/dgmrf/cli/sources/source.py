"""What the commands need of an input, whatever kind of data it holds."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from dgmrf.api.notes import collected_warnings
from dgmrf.cli.flags import Flags
from dgmrf.core.data import Data
from dgmrf.core.prediction import Json
from dgmrf.io.field import Target
from dgmrf.io.outputs import Outputs
from dgmrf.pipeline.forecast import Forecast
from dgmrf.pipeline.screening.naming import Names
from dgmrf.pipeline.validation import Validation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


DRAWN_INTERVAL = (0.025, 0.975)  # the quantiles at the ends of a picture's 95 % interval


class Source(ABC):
    """The files that the flags name. Opening one refuses the flags that are not for its kind of data."""

    units = ""  # of the values, if the file says

    def __init__(self, flags: Flags) -> None:
        self.flags = flags
        self._warnings: list[str] = []

    @property
    @abstractmethod
    def inputs(self) -> list[Path]:
        """Every file that is read."""

    @cached_property
    def data(self) -> Data:
        """The values, which are read when they are first asked for."""
        with collected_warnings() as lines:
            data = self._read()
        self._warnings += lines
        return data

    @property
    def warnings(self) -> list[str]:
        """Those that reading has given so far."""
        return list(dict.fromkeys(self._warnings))

    @property
    def names(self) -> Names:
        """What messages call the parts of the data, once those have been read."""
        return Names(trusting="--suspects trust")

    @abstractmethod
    def _read(self) -> Data:
        """Read the values. A `DgmrfWarning` from here is kept for the report."""

    @contextmanager
    def making_room_for(self, target: Target) -> Iterator[None]:
        """Prepare the place of the output for the length of the block, if that takes anything."""
        yield

    @abstractmethod
    def output_paths(self, target: Target) -> list[Path]:
        """Return the files that `write` would write, and refuse now what it could not."""

    @abstractmethod
    def write(self, forecast: Forecast, target: Target, outputs: Outputs) -> None:
        """Write the mean and all the other layers that the target asks for."""

    def report(self, forecast: Forecast) -> Json:
        """Return what `--report` holds."""
        return forecast.report

    @abstractmethod
    def describe(self) -> str:
        """Name the data, to follow "Read"."""

    @abstractmethod
    def describe_work(self, forecast: Forecast) -> list[str]:
        """Return the closing lines on what was read and what was predicted."""

    def draw(self, forecast: Forecast) -> "Figure":
        """Return the picture of the result. A source that has none refuses `--plot` in `output_paths`."""
        raise NotImplementedError

    def draw_validation(self, validation: Validation) -> "Figure":
        """Return the picture of a validation."""
        raise NotImplementedError
