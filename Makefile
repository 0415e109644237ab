PYTHON ?= python3
VENV ?= .venv
# The exact versions to install. Left empty, the newest that pyproject.toml allows.
PINS ?= constraints.txt
NOTEBOOKS ?= $(sort $(wildcard notebooks/*.ipynb))

BIN := $(CURDIR)/$(VENV)/bin
READY := $(VENV)/.ready
PINNED := $(PINS:%=--constraint %)
PIP := "$(BIN)/python" -m pip install --quiet --no-compile
UV := "$(BIN)/python" -m uv pip install --quiet --python "$(BIN)/python"
PROJECT := --editable ".[dev]"
QUICK := -m pytest -q -n 2 -m "not slow and not medium"
NOT_SLOW := -m pytest -q -n 2 -m "not slow"

# Notebook kernels start whichever python comes first.
export PATH := $(BIN):$(PATH)
# The matrices here are small, so BLAS threads would only compete with the chains for cores.
export OPENBLAS_NUM_THREADS := 1
# The tests start Python over a hundred times. Each module's bytecode is compiled once, when it is
# first imported, and must be kept. Most installed modules are never imported, hence --no-compile.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: check test lint lint-rules lint-format lint-types lint-docstrings quick-tests all-tests
.PHONY: compiled check-plain check-lowest pins notebooks examples animation docs lab

# Every part runs and reports, and the target fails if any did.
EACH := $(MAKE) --no-print-directory --keep-going
LINT := lint-rules lint-format lint-types lint-docstrings

check: $(READY)  ## the quick loop
	@$(EACH) --jobs=2 quick-tests $(LINT)

test: $(READY)  ## everything
	@$(EACH) --jobs=2 all-tests $(LINT)

lint: $(READY)
	@$(EACH) $(LINT)

lint-rules: $(READY)
	"$(BIN)/ruff" check .

lint-format: $(READY)
	"$(BIN)/ruff" format --check .

lint-types: $(READY)
	"$(BIN)/mypy"

lint-docstrings: $(READY)
	"$(BIN)/python" -m docs.site.check_docstrings

quick-tests: $(READY)
	"$(BIN)/python" $(QUICK)

# Compiles the disc's loop once, while lint has the other core, since the two test processes would
# each compile it. A failure is ignored here, so that the tests report it.
compiled: $(READY)
	-"$(BIN)/python" -c 'import m2mlib as m2m; \
	  m2m.fit(m2m.datasets.paper_model(), m2m.datasets.paper_mock(), steps=1, dt=0.01, eps=1e-4)'

# The notebooks go first, since a long one at the end would leave the other core idle.
all-tests: compiled
	"$(BIN)/pytest" -q -n 2 --dist loadscope --no-loadscope-reorder \
	  --nbval --nbval-current-env notebooks tests

check-plain: $(READY)  ## all but the slow tests, with the loop compiled for a plain processor
	NUMBA_CPU_NAME=generic NUMBA_CPU_FEATURES= NUMBA_CACHE_DIR="$(CURDIR)/$(VENV)/numba-plain" \
	  "$(BIN)/python" $(NOT_SLOW)

check-lowest: $(READY)  ## all but the slow tests, at the lowest versions that pyproject.toml allows
	"$(BIN)/uv" venv --quiet --clear --python "$(BIN)/python" $(VENV)/lowest
	"$(BIN)/uv" pip install --quiet --python $(VENV)/lowest --resolution lowest-direct --editable ".[dev]"
	NUMBA_CACHE_DIR="$(CURDIR)/$(VENV)/numba-lowest" $(VENV)/lowest/bin/python $(NOT_SLOW)

pins: $(READY)  ## refresh constraints.txt to the newest versions, for every Python and platform
	"$(BIN)/uv" pip compile --quiet --upgrade --universal --python-version 3.11 --extra dev \
	  --no-annotate --custom-compile-command "make pins" --output-file constraints.txt pyproject.toml

notebooks: $(READY)  ## run every notebook in place, and rebuild figures/
	M2MLIB_FIGURES=figures "$(BIN)/python" notebooks/rebuild.py $(NOTEBOOKS)

examples: $(READY)  ## run the examples of the README and the worked pages, and store their output
	"$(BIN)/python" -m docs.site.examples

animation: $(READY)  ## redraw the README's animation
	"$(BIN)/python" docs/site/animation.py figures/fit.gif

docs: $(READY)  ## the site: the notebooks as committed, the manual and the reference
	"$(BIN)/sphinx-build" --quiet --fail-on-warning --fresh-env --conf-dir docs/site \
	  --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

lab: $(READY)  ## the whole clone is served, so that links to the manual and the figures work
	"$(BIN)/jupyter" lab --ServerApp.root_dir=. notebooks/00_start_here.ipynb

# uv installs several times faster than pip. It does not read pip's settings, such as the address of
# a mirror, so pip takes over if uv fails.
$(READY): pyproject.toml $(PINS)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "m2mlib needs Python 3.11 or later. Try: make PYTHON=python3.12")'
	test -x "$(BIN)/pip" || $(PYTHON) -m venv $(VENV)
	{ $(PIP) uv $(PINNED) && $(UV) $(PROJECT) $(PINNED); } || $(PIP) $(PROJECT) $(PINNED) || \
	  { test -n "$(PINS)" && \
	  echo "The versions in $(PINS) cannot be had here. Falling back to the ranges in pyproject.toml." && \
	  $(PIP) $(PROJECT); }
	touch $@
