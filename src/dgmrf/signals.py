"""Handle signals, such as a scheduler's SIGTERM, for the length of a block."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

# A shell reports a process that a signal has killed by this status plus the signal's number.
_KILLED_STATUS = 128


@contextmanager
def handling(handler: Callable[[int, object], None], *numbers: int) -> Iterator[None]:
    """Send these signals to `handler` within the block, and put the earlier handlers back after it.

    Only the main thread gets signals, so on any other this does nothing.
    """
    earlier_handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in numbers:
            earlier_handlers[number] = signal.signal(number, handler)
    try:
        yield
    finally:
        for number, earlier_handler in earlier_handlers.items():
            signal.signal(number, earlier_handler)


def exit_by(number: int, frame: object = None) -> NoReturn:
    """Exit with the status of a process killed by this signal, but only after `finally` blocks have run.

    It can serve as a signal handler, which is why it takes a `frame`.
    """
    raise SystemExit(_KILLED_STATUS + number)
