# Every target sets up what it needs in $(VENV). Pick a torch build with TORCH, as in
#   make test TORCH=torch==2.13.0
PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch
BIN := $(VENV)/bin
NATIVE := qttcompile/backend/native

.PHONY: demo test lint docs tutorials bench torchtt

demo: $(VENV)/.native
	$(BIN)/python -m qttcompile

test: $(VENV)/.dev $(VENV)/.native
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 $(TEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/python -m mkdocs build

tutorials: $(VENV)/.dev $(VENV)/.native
	OMP_NUM_THREADS=1 $(BIN)/python tutorials/refresh.py

bench: $(VENV)/.dev $(VENV)/.native
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks $(BENCH)

# torchTT compiles for minutes, so it is opt-in; its tests are skipped without it.
torchtt: $(VENV)/.dev
	$(BIN)/python -m pip install -q setuptools wheel setuptools_scm ninja
	$(BIN)/python -m pip install -q --no-build-isolation "torchTT>=0.5"

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q "$(TORCH)" -e .
	touch $@ $(VENV)/.native

# Installing builds the compiled sweeps. This builds them again when their source changes.
$(VENV)/.native: setup.py $(wildcard $(NATIVE)/*.pyx $(NATIVE)/*.pxi $(NATIVE)/*.h) | $(VENV)/.base
	if [ -n "$$(find $^ -newer $@ 2>&1)" ]; then \
	    rm -f $(NATIVE)/*.so $(NATIVE)/sweeps.c && $(BIN)/python -m pip install -q --no-deps -e .; fi
	touch $@

$(VENV)/.dev: $(VENV)/.base
	$(BIN)/python -m pip install -q "$(TORCH)" -e ".[dev]"
	touch $@

$(VENV)/.docs: $(VENV)/.base
	$(BIN)/python -m pip install -q "$(TORCH)" -e ".[docs]"
	touch $@
