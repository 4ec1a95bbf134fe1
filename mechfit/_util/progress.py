"""Progress on a terminal or in a notebook, for work that turns out to take a while."""

import sys
from contextvars import ContextVar
from typing import Any, Self

from mechfit._util.budget import check

_DELAY = 2.0
"""The seconds before a bar appears, so that quick calls show none."""
_shown: ContextVar["Progress | None"] = ContextVar("progress", default=None)
"""The progress whose bar is on show, if there is one."""


def _is_interactive() -> bool:
    """Whether standard error is a terminal or a notebook. A bar would only clutter a log file."""
    stream = sys.stderr
    return stream is not None and (stream.isatty() or type(stream).__module__.startswith("ipykernel"))


class Progress:
    """A context that shows a progress bar for one piece of work. Of nested ones, only the outermost is shown.

    Args:
        label: The text before the bar. With None there is no bar.
        total: The number of steps. With None, only the elapsed time is shown.
    """

    def __init__(self, label: str | None, total: int | None = None) -> None:
        self.label = label
        self.total = total
        self._bar: Any = None

    def __enter__(self) -> Self:
        if self.label and _shown.get() is None and _is_interactive():
            from tqdm import tqdm

            bar_format = None if self.total else "{desc}: {elapsed}{postfix}"
            self._bar = tqdm(
                desc=self.label, total=self.total, delay=_DELAY, leave=False, miniters=0, bar_format=bar_format
            )
            self._token = _shown.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            _shown.reset(self._token)
            self._bar.close()
            self._bar = None

    def advance(self, note: str = "", count: int = 1) -> None:
        """Count finished steps. A `note` replaces the text after the bar."""
        if self._bar is not None:
            if note:
                self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(count)


def pulse() -> None:
    """From deep inside a long computation, update the bar on show, and end if that is called for."""
    check()
    if (progress := _shown.get()) is not None:
        progress.advance(count=0)
