# Every target sets up its own virtual environment, in .venv.
PYTHON ?= python3
# The second device of the tests. With a GPU: make test DEVICE=cuda
DEVICE ?= standin
BIN := .venv/bin

.PHONY: demo kernel test lint docs bench

demo: .venv/.base
	$(BIN)/torchpr demo

kernel: .venv/.dev
	$(BIN)/python torchpr/kernels/build.py
	$(BIN)/torchpr info --require-kernel

test: .venv/.dev
	$(BIN)/pytest -n auto -ra
	$(BIN)/pytest -n auto -ra --device $(DEVICE) $$(grep -rl --include="test_*.py" mark.device tests)

lint: .venv/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

bench: .venv/.dev
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/step.py
	$(BIN)/python benchmarks/unfolded.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml $(wildcard torchpr/kernels/c/*) | $(BIN)/python
	$(BIN)/pip install --editable .
	touch $@

.venv/.dev: pyproject.toml $(wildcard torchpr/kernels/c/*) | $(BIN)/python
	$(BIN)/pip install --editable ".[dev]"
	touch $@ .venv/.base
