"""Shares independent items of compiled work among threads, and keeps a long kernel from blocking Ctrl-C.

An item's result does not depend on which thread gets it, or on what that thread did before.
"""

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise

from mechfit._util.progress import pulse

_WORTH_A_THREAD = 1.5e-3
"""The seconds of work that repay starting a thread."""
_BRIEF = 5e-3
"""The calling thread shares work of fewer seconds. Ctrl-C waits meanwhile, and a guess can be far too short."""
_MOST_THREADS = 8
_PARTS_PER_THREAD = 2
"""Items differ in cost, so a thread takes several small ranges of them rather than one."""
_PATIENCE = 0.1
"""The seconds between two looks for Ctrl-C, which does not end a wait on every system."""


def thread_count() -> int:
    """The cores that this process may use, unless `NUMBA_NUM_THREADS` or `OMP_NUM_THREADS` says otherwise."""
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (given := os.environ.get(name, "")).isdecimal():
            return max(int(given), 1)
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, _MOST_THREADS)


def share_out(task: Callable[[int, int], None], count: int, seconds: float, stop: Callable[[], None]) -> None:
    """Call `task(first, last)` on ranges that cover `count` items, which take about so many `seconds` in all.

    If the wait is interrupted, `stop` is called, and has to make the tasks return soon.
    """
    if seconds < _WORTH_A_THREAD:
        return task(0, count)
    n_threads = min(thread_count(), count, 1 + int(seconds / _WORTH_A_THREAD))
    n_parts = min(count, _PARTS_PER_THREAD * n_threads) if n_threads > 1 else 1
    parts = deque(pairwise(count * k // n_parts for k in range(n_parts + 1)))

    def work() -> None:
        while True:
            try:
                first, last = parts.popleft()
            except IndexError:
                return
            task(first, last)

    is_brief = seconds < _BRIEF
    n_others = n_threads - 1 if is_brief else n_threads
    with ThreadPoolExecutor(max(n_others, 1)) as pool:
        try:
            futures = [pool.submit(work) for _ in range(n_others)]
            if is_brief:
                work()
            while wait(futures, _PATIENCE).not_done:
                pulse()
        except BaseException:
            parts.clear()
            stop()
            raise
    for future in futures:
        future.result()
