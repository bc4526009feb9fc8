"""Handle signals, such as a scheduler's SIGTERM, for the length of a block."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NoReturn, cast

# A shell reports a process that a signal has killed by this status plus the signal's number.
_KILLED_STATUS = 128

Handler = Callable[[int, object], object]


@contextmanager
def handling(handler: Handler, *numbers: int) -> Iterator[bool]:
    """Send these signals to `handler` within the block, and put the earlier handlers back after it.

    Only the main thread gets signals, so on any other this does nothing, and gives False.
    """
    earlier_handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in numbers:
            earlier_handlers[number] = signal.signal(number, handler)
    try:
        yield bool(earlier_handlers)
    finally:
        for number, earlier_handler in earlier_handlers.items():
            signal.signal(number, earlier_handler)


def exiting_on_sigterm() -> AbstractContextManager[object]:
    """Let SIGTERM unwind the stack within the block, unless a launcher has its own use for it."""
    if someone_elses_handler(signal.SIGTERM):
        return nullcontext()
    return handling(exit_by, signal.SIGTERM)


def someone_elses_handler(number: int) -> Handler | None:
    """Return the function that handles a signal, if there is one and it is not `exit_by`."""
    handler = signal.getsignal(number)
    return cast(Handler, handler) if callable(handler) and handler is not exit_by else None


def exit_by(number: int, frame: object = None) -> NoReturn:
    """Exit with the status of a process killed by this signal, but only after `finally` blocks have run.

    It can serve as a signal handler, which is why it takes a `frame`.
    """
    raise SystemExit(_KILLED_STATUS + number)
