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
        rearm()

    before = {number: signal.signal(number, note) for number in SIGNALS if _may_set_handlers()}
    try:
        yield received
    finally:
        for number, handler in before.items():
            # The job is ending, and a repeat of its signal must not kill it on the way out.
            ending = number in received and number != signal.SIGINT
            signal.signal(number, signal.SIG_IGN if ending else signal.SIG_DFL if handler is None else handler)


def rearm() -> None:
    """METIS borrows the handler of TERM and gives it back for one use only, so that a repeat would kill the rank."""
    if _may_set_handlers() and callable(handler := signal.getsignal(signal.SIGTERM)):
        signal.signal(signal.SIGTERM, handler)


def _may_set_handlers() -> bool:
    return threading.current_thread() is threading.main_thread()
