"""Fit the problems of the PEtab benchmark collection, from their nominal values or from random starts.

    python benchmarks/petab_problems.py                            # every problem, from its nominal values
    python benchmarks/petab_problems.py Boehm Bruno --starts 20    # random starts within the bounds

Each problem runs in a process of its own, which is stopped after `--timeout` seconds of CPU time. The times leave out
the imports and the reading of the files. The log-posterior is the log-likelihood plus that of any priors.
"""

import argparse
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

PROBLEMS = Path(__file__).resolve().parents[2] / "shared" / "reference" / "petab" / "problems"
SUCCESS = 0.1
"""A start succeeds if it ends within this of the best log-posterior known."""


def timed_fit(problem, values=None):
    """The CPU time of one fit, and the fit or the error that ended it."""
    import mechfit as mf

    began = time.process_time()
    try:
        outcome = problem.estimate(values)
    except mf.MechfitError as error:
        outcome = error
    return time.process_time() - began, outcome


def log_posterior(problem, fit):
    return fit.log_likelihood + problem.log_prior(fit.estimates)


def from_nominal(problem):
    before = problem.log_likelihood()
    print(f"{len(problem.parameters)} | {before:.4f} | ", end="", flush=True)
    seconds, fit = timed_fit(problem)
    if isinstance(fit, Exception):
        print(f"{type(fit).__name__}: {fit.reason} | | {seconds:.1f} |")
    else:
        gain = log_posterior(problem, fit) - before - problem.log_prior()
        print(f"{fit.log_likelihood:.4f} | {gain:.4f} | {seconds:.1f} |")


def drawn(parameter, random):
    """A value that is uniform between the bounds, on the scale of the search."""
    if parameter.log:
        return float(np.exp(random.uniform(*np.log(parameter.bounds))))
    return random.uniform(*parameter.bounds)


def from_random_starts(problem, count, seed):
    random, spent, reached = np.random.default_rng(seed), 0.0, []
    for start in range(count):
        seconds, fit = timed_fit(problem, {name: drawn(each, random) for name, each in problem.parameters.items()})
        spent += seconds
        reached.append(-np.inf if isinstance(fit, Exception) else log_posterior(problem, fit))
        print(f"start {start + 1}: {reached[-1]:.4f} in {seconds:.1f} s", file=sys.stderr, flush=True)
    best = max(*reached, problem.log_likelihood() + problem.log_prior())
    successes = sum(value >= best - SUCCESS for value in reached)
    each = f"{spent / successes:.1f}" if successes else ""
    print(f"{best:.4f} | {successes} of {count} | {reached.count(-np.inf)} | {spent:.1f} | {each} |")


def run(path, arguments):
    import mechfit as mf

    warnings.simplefilter("ignore", mf.MechfitWarning)
    problem = mf.read_petab(path)
    limit = int(time.process_time()) + 1 + arguments.timeout
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))
    if arguments.starts:
        from_random_starts(problem, arguments.starts, arguments.seed)
    else:
        from_nominal(problem)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="how the names of the problems begin (default: all)")
    parser.add_argument("--folder", type=Path, default=PROBLEMS, help="the folder that holds a folder for each problem")
    parser.add_argument("--starts", type=int, default=0, help="the number of random starts")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--timeout", type=int, default=90, help="the CPU seconds for each problem")
    parser.add_argument("--only", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.only:
        return run(arguments.only, arguments)
    paths = [p for p in sorted(arguments.folder.glob("*/*.yaml")) if p.stem.startswith(tuple(arguments.names) or "")]
    if not paths:
        sys.exit(f"There is no such problem in {arguments.folder}.")
    if arguments.starts:
        print("| problem | best log-posterior | successes | errors | CPU s | CPU s a success |")
    else:
        print("| problem | parameters | log-likelihood before | after | gain in log-posterior | CPU s |")
    print("|---" * 6 + "|")
    for path in paths:
        print(f"| {path.stem.partition('_')[0]} | ", end="", flush=True)
        if code := subprocess.run([sys.executable, __file__, *sys.argv[1:], "--only", path], check=False).returncode:
            print(f"stopped after {arguments.timeout} s |" if code < 0 else "crashed |")


if __name__ == "__main__":
    main()
