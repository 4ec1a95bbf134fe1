PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
MICROMAMBA ?= micromamba
CONDA_ENV := .conda
CONDA_READY := $(CONDA_ENV)/.installed
IN_CONDA := $(MICROMAMBA) run --prefix "$(CURDIR)/$(CONDA_ENV)"
CONDA_TESTS := tests/pyomo_solver tests/numerics/test_ipopt.py tests/verbs/test_calls.py \
	$(addprefix tests/estimation/test_,estimation.py methods.py error_models.py)

.PHONY: demo test test-conda bench

demo: $(READY)
	$(BIN)/python examples/cycle.py

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -n auto --dist worksteal

# The solver and estimation tests again, with the official cyipopt in place of CasADi's IPOPT.
ifeq ($(shell command -v $(MICROMAMBA)),)
test-conda:
	@echo "Skipping the tests in the conda environment, because $(MICROMAMBA) is not on the PATH."
else
test-conda: $(CONDA_READY)
	$(IN_CONDA) python -m tests.require_cyipopt
	$(IN_CONDA) python -m pytest $(CONDA_TESTS)
endif

bench: $(READY)
	for name in single_runs long_record batches network refits rivals control columns filters tanks doses latent reading sampler; do $(BIN)/python benchmarks/$$name.py || exit 1; done

$(READY): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mechfit needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

$(CONDA_READY): environment.yml
	rm -rf $(CONDA_ENV)
	$(MICROMAMBA) create --yes --quiet --prefix "$(CURDIR)/$(CONDA_ENV)" --override-channels --channel conda-forge \
		--file environment.yml hypothesis pytest
	touch $@
