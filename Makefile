PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
READY := .venv/.ready
NOTEBOOKS ?= $(sort $(wildcard notebooks/*.ipynb))

# Notebook kernels start whichever python comes first.
export PATH := $(BIN):$(PATH)
# The matrices here are small, so BLAS threads would only compete with the chains for cores.
export OPENBLAS_NUM_THREADS := 1

.PHONY: check test lint notebooks lab

check: lint  ## the quick loop
	"$(BIN)/pytest" -q -n 2 -m "not slow"

test: lint  ## everything
	"$(BIN)/pytest" -q -n 2 --dist loadscope --nbval --nbval-current-env notebooks tests

lint: $(READY)
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

notebooks: $(READY)  ## run every notebook in place, and rebuild figures/
	set -e; for notebook in $(NOTEBOOKS); do \
	  M2MLIB_FIGURES=figures "$(BIN)/papermill" $$notebook .venv/$$(basename $$notebook); \
	  "$(BIN)/python" notebooks/tidy.py .venv/$$(basename $$notebook) $$notebook; \
	done

lab: $(READY)
	"$(BIN)/jupyter" lab notebooks

$(READY): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "m2mlib needs Python 3.11 or later. Try: make PYTHON=python3.12")'
	test -x "$(BIN)/pip" || $(PYTHON) -m venv .venv
	"$(BIN)/python" -m pip install --quiet --editable ".[dev]"
	touch $@
