"""One way to repeat work: in this process, in local processes, or on any executor.

Work is cut into the same items whoever runs it, and each item depends only on what it is given. So the
results do not depend on `workers`. What the items share is pickled once, with cloudpickle, which can
carry a model built from lambdas. A worker unpacks it once.
"""

import hashlib
import pickle
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any, TypeAlias

from mechfit._util.budget import deadline, until
from mechfit._util.checked_calls import CallRecord, absorb, recording
from mechfit._util.computing import computing
from mechfit._util.pickling import dumps
from mechfit._util.progress import Progress
from mechfit.errors import DataError, MechfitWarning, SolveError

Workers: TypeAlias = int | Executor | None
"""A number of local processes, or an executor such as a dask client's. With None or 1, work stays in this process."""

_MOST_PENDING = 256
"""The most items submitted and not yet collected. Each carries the pickled work, so this bounds the memory in use."""
_IDLE_SECONDS = 30
"""How long a local worker process waits for more work before it exits. A call within that time need not start it."""
_unpacked: dict[bytes, Any] = {}
"""In a worker, the work that it last unpickled, under the hash of its pickle."""
_one_at_a_time = threading.RLock()  # neither Pyomo nor CasADi may build expressions in two threads


def _run_quietly(work: Callable[[Any], Any], item: Any) -> Any:
    """Do one item without mechfit's warnings, which would otherwise repeat for every item."""
    with computing(), warnings.catch_warnings():
        warnings.simplefilter("ignore", MechfitWarning)
        return work(item)


def _run_in_worker(payload: bytes, item: Any, moment: float) -> tuple[Any, CallRecord]:
    """Do one item of the pickled work. Return its result, and the record that the caller's `absorb` takes."""
    key = hashlib.sha256(payload).digest()
    with _one_at_a_time, recording() as record, until(moment):
        if key not in _unpacked:
            _unpacked.clear()
            _unpacked[key] = pickle.loads(payload)
        return _run_quietly(_unpacked[key], item), record


def repeat(work: Callable[[Any], Any], items: Sequence[Any], workers: Workers, label: str) -> list[Any]:
    """`work(item)` for each item, in order, under a progress bar with this label.

    Raises:
        DataError: The work has to go to other processes, and cannot be pickled.
        SolveError: A worker died twice on the same item.
    """
    results = []
    with Progress(label, len(items)) as progress:
        for result in each(work, items, workers):
            results.append(result)
            progress.advance()
    return results


def each(work: Callable[[Any], Any], items: Sequence[Any], workers: Workers) -> Iterator[Any]:
    """The results of `repeat`, one by one as they come."""
    if workers is None or (isinstance(workers, int) and min(workers, len(items)) <= 1):
        return (_run_quietly(work, item) for item in items)
    return _results_from_workers(work, items, workers)


def _results_from_workers(work: Callable[[Any], Any], items: Sequence[Any], workers: Any) -> Iterator[Any]:
    """Yield each item's result in order. An item whose worker dies is submitted once more."""
    try:
        payload = dumps(work)
    except Exception as error:
        raise DataError(f"The model cannot be sent to other processes ({error}). Use workers=1.") from None

    def submit(item: Any) -> Future[Any]:
        executor = workers
        if isinstance(workers, int):
            from loky import get_reusable_executor

            executor = get_reusable_executor(
                workers, timeout=_IDLE_SECONDS, env={"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
            )
        return executor.submit(_run_in_worker, payload, item, deadline())

    pending: deque[Future[Any]] = deque()
    try:
        for k, item in enumerate(items):
            pending.extend(map(submit, items[k + len(pending) : k + _MOST_PENDING]))
            try:
                result, record = pending.popleft().result()
            except Exception as error:
                if not _is_worker_death(error):
                    raise
                result, record = submit(item).result()
            absorb(record)
            yield result
    except Exception as error:
        if _is_worker_death(error):
            raise SolveError(
                f"A worker died, and again when its work was repeated. It may be out of memory. ({error})"
            ) from None
        raise
    finally:
        for future in pending:
            future.cancel()


def _is_worker_death(error: Exception) -> bool:
    """Whether an error means that a worker died. Dask's class is known by name, since dask is optional."""
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"
