"""Hypothesis's settings, and the compiled kernels.

By default each property tries the same few examples every time. `HYPOTHESIS_PROFILE=long` tries a hundred times as
many, and `--hypothesis-seed` then repeats a run.
"""

import os

from hypothesis import HealthCheck, settings

from mechfit.numerics.kernels import library

_PATIENT = settings(deadline=None, database=None, suppress_health_check=list(HealthCheck), print_blob=True)
settings.register_profile("quick", _PATIENT, max_examples=25, derandomize=True)
settings.register_profile("long", _PATIENT, max_examples=2500, derandomize=False)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


def pytest_configure():
    """Compile the kernels once, before any worker starts."""
    library.function("mechfit_evaluate_rows")
