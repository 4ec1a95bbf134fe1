"""The Arrhenius constants from an IDAES tank, with 500 rows of data and with ten times as many."""

import sys
from pathlib import Path

from peers import race

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
from saponification import from_a_tank

if __name__ == "__main__":
    race(
        "An IDAES tank",
        {f"mechfit, {rows} rows": lambda rows=rows: from_a_tank(rows, 0).estimates for rows in (500, 5000)},
        repeats=2,
        agree=None,
    )
