"""Turns the signals of a batch system, and Ctrl-C, into a request to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from petsc4py import PETSc  # noqa: F401  It sets handlers of its own as it starts, so it must start first.

from hypercircle import interruption

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


@contextmanager
def stopping_on_signals() -> Iterator[list[int]]:
    """The list grows by each signal that arrives. A repeat does no more than the first, since mpirun repeats TERM."""
    received: list[int] = []

    def note(number: int, _: FrameType | None) -> None:
        received.append(number)
        interruption.request()

    # Python lets the main thread alone set handlers.
    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, note) for number in SIGNALS if is_main}
    try:
        yield received
    finally:
        for number, handler in before.items():
            # The job is ending, and a repeat of its signal must not kill it on the way out.
            ending = number in received and number != signal.SIGINT
            signal.signal(number, signal.SIG_IGN if ending else signal.SIG_DFL if handler is None else handler)
