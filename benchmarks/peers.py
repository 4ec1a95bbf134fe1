"""What the benchmarks share: timing side by side, and the table that they print."""

import resource
import time

import numpy as np


def race(title, contenders, repeats=9, agree=1e-4):
    """Time each contender, best of `repeats`, interleaved. The first is mechfit; all must give its answer.

    A contender stops once it has taken ten seconds in all. With `agree=None` they solve different problems.
    """
    best, spent, answers = dict.fromkeys(contenders, np.inf), dict.fromkeys(contenders, 0.0), {}
    for _ in range(repeats):
        for name, run in contenders.items():
            if spent[name] > 10:
                continue
            begun = time.perf_counter()
            answers[name] = np.asarray(run(), float)
            seconds = time.perf_counter() - begun
            best[name], spent[name] = min(best[name], seconds), spent[name] + seconds
    ours = next(iter(contenders))
    print(f"\n{title}")
    for name, seconds in best.items():
        gap = np.abs(answers[name] / answers[ours] - 1).max()
        check = "" if agree is None or name == ours else f"   answers differ by {gap:.0e}"
        print(f"  {name:38s} {seconds:8.3f} s  {seconds / best[ours]:6.3g} x{check}")
        if agree is not None and gap > agree:
            raise SystemExit(f"{name} does not give the same answer: {answers[name]} against {answers[ours]}")
    print(f"  peak memory of the process so far: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
    return best
