PYTHON ?= python3
BIN := .venv/bin
QUICK := $(addprefix tests/,client engine files mqtt protocol/test_decode.py settings store web/test_api.py \
	sim/test_formats.py sim/test_solve.py)

# The tests start hundreds of processes, each of which would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo example test test-all test-lowest lint

install: .venv/.run

demo: .venv/.run
	$(BIN)/edgealloc-sim demo $(ARGS)

example: .venv/.run $(if $(shell PATH="$$PATH:/usr/sbin" command -v nginx),,$(BIN)/nginx)
	$(BIN)/edgealloc-sim example $(ARGS)

# On Debian or Ubuntu: the distribution's own nginx, unpacked here, so that it needs no root and starts no service.
APT := apt-get -qq -o Dir::State::Lists=$(CURDIR)/.venv/apt -o Dir::Cache=$(CURDIR)/.venv/apt
$(BIN)/nginx: | $(BIN)/python
	mkdir -p .venv/apt/partial
	$(APT) update
	cd .venv/apt && $(APT) download nginx nginx-light && for package in *.deb; do dpkg -x $$package .; done
	cp .venv/apt/usr/sbin/nginx $@
	rm -r .venv/apt

test: .venv/.test
	$(BIN)/pytest -n 4 --dist worksteal -m 'not slow' $(ARGS)

test-all: test
	$(BIN)/pytest -n 4 --dist load --maxschedchunk 1 -m slow $(ARGS)

# The quick tests, on the lowest versions that pyproject.toml allows.
test-lowest: $(BIN)/python
	$(PYTHON) -m venv .venv/lowest
	$(BIN)/python .ci/lowest.py > .venv/lowest/constraints.txt
	.venv/lowest/bin/python -m pip install --quiet --disable-pip-version-check -c .venv/lowest/constraints.txt -e '.[test]'
	.venv/lowest/bin/pytest -n 3 --dist worksteal -m 'not slow' $(QUICK)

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
