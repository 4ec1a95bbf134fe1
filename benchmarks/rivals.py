"""The whole codimer example, on two processes. Usage: rivals.py [CODIMER.csv]"""

import sys
import time
import warnings
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "examples"))

if __name__ == "__main__":
    from codimer import compare

    path = Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT.parent / "shared" / "reference" / "codimer.csv"
    if path.exists():
        warnings.simplefilter("ignore")
        begun, found = time.perf_counter(), compare(path)
        print(f"\n18 codimer models from 10 starts each: {time.perf_counter() - begun:.1f} s; {found.best} is first")
    else:
        print("\nThe codimer benchmark is skipped: give it the data file.")
