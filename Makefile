# Everything sets itself up in .venv. Only `test-live` needs more than Python and make.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
FOLDERS := optimizer daemon adapters client research cli
# The type and import checkers cannot follow an editable install, so they get a tree of links.
TREE := build/tree

.PHONY: demo test test-live test-oldest check format servers

demo: .venv/installed
	$(BIN)/edgefare demo $(ARGS)

test: .venv/installed-dev
	$(BIN)/pytest -q $(ARGS)

test-live: .venv/installed-dev servers
	$(BIN)/pytest -v --durations=10 $(or $(ARGS),tests/live)

# The references and the manual's samples are left out, as they follow the libraries' versions.
test-oldest:
	$(PYTHON) -m venv --clear build/oldest
	$(PYTHON) tests/oldest.py > build/oldest/constraints.txt
	build/oldest/bin/pip install --quiet --no-compile -c build/oldest/constraints.txt \
		-e ".[gurobi,plot,dask,msk,xlsx]" cryptography jsonschema pytest scipy
	EDGEFARE_TEST_HISTORIES=20 NUMBA_CACHE_DIR=$(CURDIR)/build/oldest/kernels \
		build/oldest/bin/pytest -q --ignore tests/deploy --ignore tests/cli/test_manual.py $(ARGS)

check: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p $(TREE)/edgefare
	for folder in $(FOLDERS); do ln -sfn $(CURDIR)/$$folder $(TREE)/edgefare/$$folder; done
	cd $(TREE) && $(CURDIR)/$(BIN)/mypy --config-file $(CURDIR)/pyproject.toml \
		--explicit-package-bases $(FOLDERS:%=-p edgefare.%)
	PYTHONPATH=$(TREE) $(BIN)/lint-imports --no-cache

format: .venv/installed-dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

servers:
	bash tests/live/build-servers.sh

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[dev]"
	touch .venv/installed $@
