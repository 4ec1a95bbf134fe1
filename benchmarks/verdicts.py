"""How often the filter's tests and the diagnosis raise an alarm, on synthetic river records."""

import sys
from pathlib import Path

import numpy as np

import mechfit as mf

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
from river import BOD, DECAY, reach, synthetic_record


def alarms(seed, algae, diagnoses=False):
    """Whether the constant moves, the innovations are not white, either is so, and then the labels below."""
    arguments = reach(), synthetic_record(seed, algae), {"BOD": BOD, "decay": DECAY}
    found = mf.kalman_filter(*arguments)
    verdicts = [not found.stationary.all(), not found.white.all()]
    if not diagnoses:
        return [*verdicts, any(verdicts)]
    diagnosis = mf.diagnose(*arguments)
    return [
        *verdicts,
        any(verdicts),
        diagnosis.best is not None,
        diagnosis.best == "source[BOD]" and diagnosis.table["follows"].iloc[0] == "sunlight",
        "bias[BOD]" in diagnosis.rivals,
        "sunlight" in set(found.correlations.query("significant")["column"]),
        bool(set(found.correlations.query("significant")["column"]) - {"sunlight"}),
    ]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 60
    for title, algae in (("the right model", 0), ("a missing source", 0.25)):
        shares = 100 * np.mean([alarms(seed, algae, True) for seed in range(count)], axis=0)
        labels = ("moves", "not white", "either", "a diagnosis", "of a source that follows sunlight")
        labels += ("with the sensor as a rival", "the filter finds sunlight", "or another column")
        print(f"{title}, {count} records: " + ", ".join(map("{} {:.1f}%".format, labels, shares)))
