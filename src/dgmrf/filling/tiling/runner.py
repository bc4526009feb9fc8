"""Where the tasks of a job run (Dask's local threads, or a cluster), and where their pieces are kept."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.threaded
from dask.callbacks import Callback
from dask.delayed import Delayed

from dgmrf.errors import DgmrfError, InputError, missing_extra
from dgmrf.filling.reports import Filled, Progress
from dgmrf.filling.tiling.resume import Checkpoint

CONNECT_SECONDS = 10


def computed(lazy: Any) -> Any:
    """Compute in this thread. We pass schedulers as functions: a name makes Dask import `distributed`."""
    return dask.compute(lazy, scheduler=dask.get)[0]


@dataclass(frozen=True)
class Runner:
    progress: Progress
    threads: int | None = None
    client: Any = None  # a distributed.Client
    checkpoint: Checkpoint | None = None
    lazy: bool = False  # whether to leave the bulk of the work for the caller to compute
    prefix: str = ""  # of the names of pieces

    def part(self, share: float, prefix: str = "") -> "Runner":
        """For a step that makes up `share` of this runner's work."""
        return replace(self, progress=lambda done: self.progress(done * share), prefix=self.prefix + prefix)

    def compute(self, tasks: list[Delayed]) -> list[Any]:
        if not tasks:
            self.progress(1.0)
            return []
        if self.client is not None:
            return self._on_cluster(tasks)
        if self.lazy:  # the caller's data, on the caller's scheduler
            results = list(dask.compute(*tasks))
            self.progress(1.0)
            return results
        from dgmrf.kernels.threads import thread_count

        keys, threads = {task.key for task in tasks}, self.threads or thread_count()
        with Callback(posttask=lambda key, *_: self.progress((key in keys) / len(tasks))):
            return list(dask.compute(*tasks, scheduler=dask.threaded.get, num_workers=threads))

    def _on_cluster(self, tasks: list[Delayed]) -> list[Any]:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker, as_completed
        from distributed.client import ClosedClientError

        try:
            futures = self.client.compute(tasks)
            for future in as_completed(futures, loop=self.client.loop):
                future.result()  # the first failure ends the job
                self.progress(1 / len(tasks))
            return list(self.client.gather(futures))
        except (KilledWorker, ClosedClientError, CancelledError, OSError) as error:
            raise DgmrfError(
                f"The cluster failed ({type(error).__name__}). Check that it is up, that its workers see the "
                "files and have 2 GiB a thread; then run the same command again."
            ) from error

    def pieces(self, tasks: dict[str, Delayed]) -> dict[str, Delayed]:
        """Stand-ins for the tasks' pieces, which are finished by now unless the job is lazy."""
        if self.lazy:
            return tasks
        if self.checkpoint is None:
            done = self.compute(list(tasks.values()))
            return {
                name: dask.delayed(piece, traverse=False) for name, piece in zip(tasks, done, strict=True)
            }
        save, load = dask.delayed(self.checkpoint.save), dask.delayed(self.checkpoint.load)
        left = [
            save(self.prefix + name, task)
            for name, task in tasks.items()
            if not self.checkpoint.has(self.prefix + name)
        ]
        share = len(left) / max(len(tasks), 1)
        self.progress(1 - share)
        self.part(share).compute(left)
        return {name: load(self.prefix + name) for name in tasks}

    def now(self, tasks: dict[str, Delayed]) -> dict[str, Filled]:
        """Pieces that the rest of the job is planned from."""
        if self.lazy:
            return dict(zip(tasks, self.compute(list(tasks.values())), strict=True))
        return dict(computed(self.pieces(tasks)))


@contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    """A client of the scheduler at `address`; None for none."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise missing_extra("--scheduler", "cluster") from error
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r}. Start one, and give tcp://HOST:PORT."
        ) from error
    with client:
        yield client
