"""Where a job's tasks run (here, on Dask's threads, or on a cluster), and where its pieces are kept."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from dgmrf.core.settings import Progress, no_progress
from dgmrf.errors import DgmrfError, InputError, missing_extra
from dgmrf.kernels.threads import thread_count
from dgmrf.pipeline.accounts import Account, Outcome
from dgmrf.pipeline.lazy import Lazy, as_one_task, computed
from dgmrf.pipeline.tiling.store import PieceStore

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 10
T = TypeVar("T")


class _DaskHooks(NamedTuple):
    """The five functions that Dask's local schedulers take as one callback."""

    start: None = None
    start_state: None = None
    pretask: None = None
    posttask: Callable[..., None] | None = None
    finish: None = None


@dataclass(frozen=True)
class Runner:
    """A task is a Dask stand-in for its result."""

    progress: Progress = no_progress
    threads: int | None = None
    client: "Client | None" = None
    store: PieceStore | None = None
    lazy: bool = False  # whether to leave the bulk of the work for the caller to compute
    prefix: str = ""  # of the names of pieces

    @property
    def is_local(self) -> bool:
        """Whether small data can simply be filled here and now."""
        return not self.lazy and self.client is None and self.store is None

    def part(self, share: float, prefix: str = "") -> "Runner":
        """Return the runner of a step that makes up `share` of this one's work."""
        return replace(self, progress=lambda done: self.progress(done * share), prefix=self.prefix + prefix)

    def compute(self, tasks: list[T]) -> list[T]:
        """Run the tasks now."""
        import dask

        if tasks and self.client is not None:
            return self._on_cluster(self.client, tasks)
        if tasks and not self.lazy:
            return self._on_threads(tasks)
        results = list(dask.compute(*tasks))  # the caller's data, on the caller's scheduler
        self.progress(1.0)
        return results

    def pieces(self, tasks: dict[str, Outcome]) -> dict[str, Outcome]:
        """Run the named tasks, unless the job is lazy. Each piece's prediction and accounts are stand-ins."""
        if self.store is not None:
            return self._stored_pieces(self.store, tasks)
        if not self.lazy:
            finished = self.compute(list(tasks.values()))
            tasks = {name: as_one_task(piece) for name, piece in zip(tasks, finished, strict=True)}
        return {name: Outcome(task.prediction, task.accounts) for name, task in tasks.items()}

    def accounts_now(self, tasks: dict[str, Outcome]) -> list[list[Account]]:
        """Run the named tasks even in a lazy job, whose other steps are planned from their accounts."""
        if self.lazy:
            return [piece.accounts for piece in self.compute(list(tasks.values()))]
        return computed([piece.accounts for piece in self.pieces(tasks).values()])

    def _stored_pieces(self, store: PieceStore, tasks: dict[str, Outcome]) -> dict[str, Outcome]:
        import dask

        names = {name: self.prefix + name for name in tasks}
        left = [
            dask.delayed(store.save)(names[name], task)
            for name, task in tasks.items()
            if not store.has(names[name])
        ]
        share_left = len(left) / max(len(tasks), 1)
        self.progress(1 - share_left)
        self.part(share_left).compute(left)
        load_prediction = dask.delayed(store.load_prediction)
        load_accounts = dask.delayed(store.load_accounts)
        return {
            name: Outcome(load_prediction(stored), load_accounts(stored)) for name, stored in names.items()
        }

    def _on_threads(self, tasks: list[Lazy]) -> list[Lazy]:
        import dask.threaded

        keys = {task.key for task in tasks}

        def after_a_task(key: object, *_: object) -> None:
            if key in keys:
                self.progress(1 / len(tasks))

        # These hooks are for this computation alone. A `with Callback(…)` would hear everyone else's too.
        hooks = _DaskHooks(posttask=after_a_task)
        threads = self.threads or thread_count()
        return list(dask.compute(*tasks, scheduler=dask.threaded.get, num_workers=threads, callbacks=[hooks]))

    def _on_cluster(self, client: "Client", tasks: list[T]) -> list[T]:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker, as_completed
        from distributed.client import ClosedClientError

        try:
            futures = client.compute(tasks)
            for future in as_completed(futures, loop=client.loop):
                if future.status == "error" and not isinstance(future.exception(), KilledWorker):
                    failure = future.exception()  # the task's own, which ends the job
                    break
                future.result()
                self.progress(1 / len(tasks))
            else:
                return list(client.gather(futures))
        except (KilledWorker, ClosedClientError, CancelledError, OSError) as error:
            raise DgmrfError(
                f"The cluster failed ({type(error).__name__}). "
                "Check that it is up, and that its workers have "
                "2 GiB a thread; then run the same command again."
            ) from error
        if isinstance(failure, OSError):
            raise InputError(
                f"A worker could not use a file ({failure}). The workers must see the input and the output's "
                "folder at the same paths as this machine."
            ) from failure
        raise failure


@contextmanager
def cluster(address: str | None) -> Iterator["Client | None"]:
    """Connect to the Dask scheduler at `address` for the length of the block, if there is one."""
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
