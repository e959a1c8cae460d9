PYTHON ?= python3
BIN := .venv/bin
# The tests here use only the virtual clock, so the machine's load cannot disturb them.
ON_CLOCK := tests/protocol/line tests/protocol/schemes tests/ofc/transport \
	tests/ofcd/clients tests/ofcd/links tests/ofcd/routing tests/ofcd/sessions

.PHONY: demo test test-slow test-clock test-sockets test-releases test-root test-docker lint bench

demo: .venv/has-lab
	$(BIN)/ofc lab run homogeneous --speed 10

test: .venv/has-dev
	$(BIN)/pytest -n 2 --dist worksteal --ignore tests/releases

test-slow: test-clock test-sockets

test-clock: .venv/has-dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow $(ON_CLOCK)

test-sockets: .venv/has-dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow $(addprefix --ignore ,$(ON_CLOCK))

test-releases: .venv/has-dev
	$(BIN)/pytest -n 2 --dist loadfile tests/releases

test-root: .venv/has-dev
	$(BIN)/pytest -m root -rP

test-docker: .venv/has-dev
	$(BIN)/pytest -m docker -rP

lint: .venv/has-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# The speed of the programs beside their peers. docs/performance.md lists the other benchmarks.
bench: .venv/has-bench
	$(BIN)/python -m benchmarks.relays
	$(BIN)/python -m benchmarks.throughput
	$(BIN)/python -m benchmarks.crowd
	$(BIN)/python -m benchmarks.growth
	$(BIN)/python -m benchmarks.footprint

.venv/has-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
