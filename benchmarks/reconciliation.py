"""The coverage, the false alarms, the power and the speed of `reconcile`, on synthetic rows of two plants."""

import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mechfit as mf

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.estimation import plants

BYPASS_TRUTH = pd.Series(plants.BYPASS_FLOWS, plants.names(6))
PLANTS = {
    "bypass": (plants.network, plants.bypass_rows, BYPASS_TRUTH, pd.Series(1.0, BYPASS_TRUTH.index)),
    "column": (plants.column, plants.column_rows, plants.COLUMN_TRUTH, plants.COLUMN_SIGMA),
}


def measure(model, rows, truth, sigma):
    """The figures of one plant, by name."""

    def reconciled(data):
        return mf.reconcile(model, mf.Experiment(data, sigma=sigma.to_dict()))

    def biased(data, sigmas):
        return data.assign(**{meter: data[meter] + sigmas * sigma[meter]})

    meter, data = truth.index[1], rows(1000)
    result = reconciled(data)
    table = result.table.loc[truth.index]
    is_covered = table["reconciled"].sub(truth, level="name").abs() < 1.96 * table["std_error"]
    singles = [data.iloc[[k]] for k in range(1000)]
    yield "coverage of 95% intervals", f"{is_covered.mean():.1%}"
    yield "rows that fail the global test", f"{(result.tests['p_value'] < 0.05).mean():.1%}"
    yield "false alarms, one row", f"{np.mean([bool(reconciled(row).gross_errors) for row in singles]):.1%}"
    alarms = [bool(reconciled(rows(50, seed)).gross_errors) for seed in range(1, 401)]
    yield "false alarms, 50 rows", f"{np.mean(alarms):.1%}"
    found = [reconciled(biased(row, 6)).gross_errors == [meter] for row in singles[:200]]
    yield "6 sigmas in one row, named alone", f"{np.mean(found):.1%}"
    found = [reconciled(biased(rows(50, seed), 1)).gross_errors == [meter] for seed in range(1, 201)]
    yield "1 sigma in 50 rows, named alone", f"{np.mean(found):.1%}"
    for count in (1, 1000, 10000):
        data, seconds = rows(count), []
        for _ in range(3):
            begun = time.process_time()
            reconciled(data)
            seconds.append(time.process_time() - begun)
        tracemalloc.start()
        reconciled(data)
        yield f"{count} rows", f"{min(seconds):.2f} s, {tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB"
        tracemalloc.stop()


if __name__ == "__main__":
    warnings.simplefilter("ignore", mf.MechfitWarning)
    print(pd.DataFrame({name: dict(measure(*plant)) for name, plant in PLANTS.items()}).to_string())
