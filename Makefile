PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test bench

setup: .venv/.installed

# mdptoolbox-hiive declares the old gym, which it never imports and which Stable-Baselines3 complains of.
.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	$(BIN)/pip install --quiet --no-deps mdptoolbox-hiive==4.0.3.1
	touch $@

demo: setup
	$(BIN)/freshma compare freshma/XD-v0

test: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2 --dist loadfile

bench: setup
	$(BIN)/python benchmarks/speed.py
