"""Reading a synthetic log of four columns, beside pandas on the same file."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from peers import race

import mechfit as mf

FORMS = {"commas": {"sep": ","}, "semicolons and decimal commas": {"sep": ";", "decimal": ","}, "spaces": {"sep": " "}}


def compare(rows, name, form):
    values = np.random.default_rng(0).random((rows, 3)).round(6)
    table = pd.DataFrame(values, columns=["T", "A", "B"]).assign(t=np.arange(rows) / 10)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "log.txt", index=False, **form)
        contenders = {
            "mechfit": lambda: mf.read_table(path).sum(),
            "pandas, told the format": lambda: pd.read_csv(path, **form).sum(),
        }
        race(f"{rows:,} rows, {name}", contenders, repeats=1)


if __name__ == "__main__":
    compare(100_000, "commas", FORMS["commas"])
    for name, form in FORMS.items():
        compare(1_000_000, name, form)
