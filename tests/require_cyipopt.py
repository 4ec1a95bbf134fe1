"""Fails unless mechfit calls IPOPT through the official cyipopt. Run it as `python -m tests.require_cyipopt`."""

import sys
from importlib import metadata

from mechfit.numerics.nlp import ipopt

if __name__ == "__main__":
    if ipopt.backend().name != "cyipopt" or any(metadata.distributions(name="cyipopt-wheels")):
        sys.exit("The official cyipopt is not the one in use.")
    print(f"cyipopt {metadata.version('cyipopt')} is in use, with IPOPT {'.'.join(map(str, ipopt.version()))}.")
