PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint

install: .venv/.run

demo: .venv/.run
	$(BIN)/edgealloc-sim demo $(ARGS)

test: .venv/.test
	$(BIN)/pytest -n 3 --dist worksteal $(ARGS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: EXTRAS := plot
.venv/.test: EXTRAS := test
.venv/.lint: EXTRAS := test,lint
.venv/.run .venv/.test .venv/.lint: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$(EXTRAS)]'
	@touch $@
