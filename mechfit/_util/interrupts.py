"""Makes sure that Ctrl-C stops a computation, and never the process.

Python raises `KeyboardInterrupt` wherever it happens to be. CasADi's wrappers can swallow that, or crash on it, and a
finaliser drops it. So it is put off while one of those runs, and is remembered until it has really ended the
computation.
"""

import _thread
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_RETRY = 0.005
"""The seconds after which an interrupt that was put off is tried again."""
_pending: list[BaseException] = []
"""What the user's handler has raised during the present computation."""


def raise_if_interrupted() -> None:
    if _pending and threading.current_thread() is threading.main_thread():
        raise _pending[0]


def _is_fragile(frame: FrameType | None) -> bool:
    """Whether an exception in this frame might be lost, or do harm."""
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("casadi") or frame.f_code.co_name == "__del__":
            return True
        frame = frame.f_back
    return False


@contextmanager
def interruptible() -> Iterator[None]:
    """Run the work inside so that what the handler of Ctrl-C raises is sure to come out of it."""
    previous = signal.getsignal(signal.SIGINT) if threading.current_thread() is threading.main_thread() else None
    if not callable(previous) or getattr(previous, "__module__", None) == __name__:
        yield
        return
    retries: list[threading.Timer] = []

    def handle(number: int, frame: FrameType | None) -> None:
        try:
            if not _pending:
                previous(number, frame)
        except BaseException as interrupt:
            _pending.append(interrupt)
        if _pending and _is_fragile(frame):
            retries.append(threading.Timer(_RETRY, _thread.interrupt_main))
            retries[-1].start()
        else:
            raise_if_interrupted()

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    except Exception:
        raise_if_interrupted()  # the interrupt may have been turned into this
        raise
    else:
        raise_if_interrupted()
    finally:
        if retries:
            signal.signal(signal.SIGINT, lambda *_: None)
            for retry in retries:
                retry.cancel()
                retry.join()
        signal.signal(signal.SIGINT, previous)
        _pending.clear()
