PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= .venv-oldest
# It declares the old gym, which it never imports and which Stable-Baselines3 complains of.
TOOLBOX := --no-deps mdptoolbox-hiive==4.0.3.1
PYTEST := pytest --numprocesses 2 --dist loadfile
# The tests that cover most for their time: they train little, and compile few models of their own.
QUICK := tests/released $(foreach name,layout reference_values every_combination,tests/end_to_end/test_$(name).py) \
	$(foreach name,any_mdp budgets factorisation scores_by_criterion shared_types,tests/planners/test_$(name).py) \
	$(foreach name,criterion from_arrays parameters scheduling,tests/env/test_$(name).py) tests/agents/test_scorer.py

.PHONY: setup demo lint test quick test-oldest bench docs tutorial

setup: .venv/.installed

.venv/.runnable: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/.installed: .venv/.runnable
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	$(BIN)/pip install --quiet $(TOOLBOX)
	touch $@

demo: .venv/.runnable
	$(BIN)/freshma compare freshma/XD-v0 --algo ppo --algo actor-critic

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(BIN)/$(PYTEST)

quick: lint
	$(BIN)/$(PYTEST) $(QUICK)

# Each "name>=version" of the [project] tables becomes "name==version". On Linux, that torch is a CUDA build of 5 GB.
$(OLDEST)/.installed: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	sed -nE '/^\[project\]/,$$ s/^[^"]*"([a-z0-9-]+)(\[[a-z]+\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml > $(OLDEST)/oldest.txt
	$(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/oldest.txt --editable ".[dev]"
	$(OLDEST)/bin/pip install --quiet $(TOOLBOX)
	touch $@

# A cache of its own, or the two versions of numba would keep replacing each other's machine code.
test-oldest: $(OLDEST)/.installed
	NUMBA_CACHE_DIR=$(abspath $(OLDEST))/numba $(OLDEST)/bin/$(PYTEST)

# A warning fails the build, and every broken link is one.
docs: setup
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . site
	@echo "Open site/docs/index.html"

tutorial: setup
	$(BIN)/jupyter execute --inplace docs/tutorial.ipynb

bench: setup
	$(BIN)/python benchmarks/speed.py
