# Every target sets up what it needs in .venv. Written for GNU make 3.81, which macOS ships.

PYTHON ?= python3

BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
SCHEMAS = $(sort $(shell find proto -name '*.proto'))
GENERATED = $(SCHEMAS:proto/%.proto=%_pb2.py) $(SCHEMAS:proto/%.proto=%_pb2.pyi)

# $(call protoc,FOLDER) generates the Python code for every schema under FOLDER.
protoc = $(BIN)/python -m grpc_tools.protoc -I proto --python_out=$(1) --mypy_out=quiet:$(1) \
	--plugin=protoc-gen-mypy=$(BIN)/protoc-gen-mypy $(SCHEMAS)

.PHONY: help demo test test-slow test-semantic test-postgres test-schema test-netns test-deploy simulate \
	test-models test-browser test-agents chaos bench lint proto clean

# Two runs of pip must not write to .venv at once.
.NOTPARALLEL:

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-13s %s\n", $$1, $$2 }' Makefile

demo: .venv/runtime.stamp ## Watch three nodes find each other, part and converge
	$(BIN)/meshnode demo

test: .venv/test.stamp ## Run the tests
	@$(BIN)/python -m compileall -q meshnode
	$(BIN)/pytest -n auto --maxprocesses 4

test-slow: .venv/test.stamp ## Run the rest that need only Python: daemons, fuzzing, benchmarks
	@$(BIN)/python -m compileall -q meshnode
	$(BIN)/pytest -m slow

test-semantic: .venv/test.stamp .venv/semantic.stamp ## Test search by meaning (a 24 MB download)
	$(BIN)/pytest -m semantic tests/semantic

test-models: .venv/test.stamp .venv/models.stamp ## Test a conversation with real models (a 335 MB download)
	$(BIN)/pytest -m models tests/models

test-postgres: .venv/test.stamp .venv/postgres.stamp ## Test workflows on a throwaway PostgreSQL server
	$(BIN)/pytest -m postgres tests/postgres

test-schema: .venv/test.stamp .venv/schema.stamp ## Fuzz the HTTP API (SEED=1, EXAMPLES=25; curl)
	$(BIN)/pytest -m schema tests/schema

test-browser: .venv/test.stamp .venv/browser.stamp ## Drive the dashboard in Chromium (SCREENSHOTS=DIR)
	$(BIN)/pytest -m browser tests/browser

test-netns: .venv/test.stamp ## Run the tests that use network namespaces (Linux, as root)
	@test "$$(id -u)" = 0 || \
		{ echo "Making network namespaces needs root: sudo make test-netns" >&2; exit 1; }
	$(BIN)/pytest -m netns

test-deploy: .venv/test.stamp ## Test the image, the compose file and the unit (Docker, systemd)
	$(BIN)/pytest -m deploy

test-agents: .venv/test.stamp ## Run the real Claude Code and Codex, offline (Docker; a 335 MB download)
	$(BIN)/pytest -m agents tests/real_agents

chaos: .venv/created.stamp ## Put containers through faults (Docker; SEED, NODES=5, DURATION=90)
	@$(BIN)/python -m tests.chaos $(SEED:%=--seed=%) $(NODES:%=--nodes=%) $(DURATION:%=--duration=%)

simulate: .venv/runtime.stamp ## Run the simulation (SEED=0 is the first of COUNT=5000 seeds)
	$(BIN)/python -m tests.simulation --first $(or $(SEED),0) --seeds $(or $(COUNT),5000)

bench: .venv/bench.stamp ## Measure against git, Syncthing and a floor (SCALE=0.05: a quick look)
	@$(BIN)/python -m benchmarks $(if $(SCALE)$(WITHOUT),,--chart docs/performance.svg)

lint: .venv/lint.stamp ## Check style, types, import layers and the generated code
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	@fresh=$$(mktemp -d) && trap 'rm -rf "$$fresh"' EXIT && $(call protoc,"$$fresh") && \
	for file in $(GENERATED); do \
		cmp -s "$$file" "$$fresh/$$file" || \
			{ echo "$$file does not match its schema: run make proto" >&2; exit 1; }; \
	done

proto: .venv/lint.stamp ## Regenerate the Python code for the schemas in proto/
	$(call protoc,.)

clean: ## Remove .venv, caches and build output
	rm -rf .venv dist .hypothesis .import_linter_cache .mypy_cache .pytest_cache .ruff_cache
	find . -name .git -prune -o -name __pycache__ -prune -exec rm -rf {} +

.venv/created.stamp:
	@"$(PYTHON)" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
		echo "meshnode needs Python 3.11 or later, and $(PYTHON) is older or missing." \
			"Name another, as in: make $(MAKECMDGOALS) PYTHON=python3.12" >&2; exit 1; }
	"$(PYTHON)" -m venv .venv
	@touch $@

.venv/runtime.stamp: .venv/created.stamp pyproject.toml constraints.txt
	$(INSTALL) -e .
	@touch $@

# An extra brings the runtime dependencies with it.
.venv/test.stamp .venv/semantic.stamp .venv/postgres.stamp .venv/schema.stamp .venv/lint.stamp \
		.venv/models.stamp .venv/browser.stamp .venv/bench.stamp: .venv/%.stamp: \
		.venv/created.stamp pyproject.toml constraints.txt
	$(INSTALL) -e '.[$*]'
	@touch $@ .venv/runtime.stamp
