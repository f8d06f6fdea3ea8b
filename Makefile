PYTHON ?= python3
BIN := .venv/bin
# Most tests wait on other processes, so more run at once than there are cores.
PARALLEL := -n 5 --dist worksteal

.PHONY: run install tools test test-all test-app test-oldest lint drill bench

run: .venv/.installed
	@exec $(BIN)/receiver $(if $(wildcard .env),,--demo) up $(if $(PORT),--port $(PORT))

install: .venv/.installed

tools: .venv/.dev

test: .venv/.dev
	$(BIN)/pytest $(PARALLEL) -m "not slow" $(ARGS)

test-all: .venv/.dev
	$(BIN)/pytest $(PARALLEL) $(ARGS)

test-app: .venv/.dev
	$(BIN)/pytest $(PARALLEL) tests/app $(ARGS)

# The extension's quick tests, with the lowest version of each library that it allows.
test-oldest: .venv/.dev
	$(PYTHON) -m venv --clear .venv/oldest
	sed -n 's/^    "\([^>]*\)>=\([0-9.]*\).*/\1==\2/p' webhook_receiver/pyproject.toml > .venv/oldest/lowest.txt
	.venv/oldest/bin/pip install --quiet -r .venv/oldest/lowest.txt '.[dev]'
	.venv/oldest/bin/pip uninstall --quiet --yes flask-webhook-receiver
	.venv/oldest/bin/pytest $(PARALLEL) -m "not slow" tests/extension $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

drill: .venv/.dev
	$(BIN)/python -m benchmarks.drill $(ARGS)

bench: .venv/.dev
	@benchmarks/install-peers
	@$(BIN)/pip install --quiet --disable-pip-version-check -r requirements.txt -e '.[bench]'
	$(BIN)/python -m benchmarks.bench $(ARGS)

.venv/.installed: requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed. Name one, as in: make run PYTHON=python3.13")'
	@echo "Installing into .venv ..."
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@$(BIN)/pip install --quiet --disable-pip-version-check -r requirements.txt -e .
	@touch $@

.venv/.dev: .venv/.installed
	@echo "Installing the test tools ..."
	@$(BIN)/pip install --quiet --disable-pip-version-check -r requirements.txt -e '.[dev]'
	@touch $@
