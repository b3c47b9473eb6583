PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
HOME_ASSISTANT_PYTHON ?= python3.14
HOME_ASSISTANT_VENV ?= .venv/home-assistant
FUZZ_SECONDS ?= 600
SCRATCH ?= .mutants/default
# Each test that starts a process would otherwise compile all the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs test-daemons test-hosts test-homes test-model soak test-install fuzz mutants bench

demo: .venv/.product
	$(BIN)/wattmesh demo

test: .venv/.dev
	$(BIN)/pytest --quiet --numprocesses auto

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Any warning fails it, such as a broken link or a page that the contents lack.
docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs/site . .site
	@echo Open .site/docs/site/index.html

test-daemons: .venv/.dev
	$(BIN)/pytest --quiet --numprocesses auto -m daemons

# Needs root, and the Debian packages that .ci/run installs.
test-hosts: .venv/.dev
	$(BIN)/pytest --quiet --numprocesses 2 --dist loadfile -m hosts

# Needs Mosquitto, and the newer Python that Home Assistant asks for.
.PHONY: test-home-assistant
test-home-assistant: .venv/.dev $(HOME_ASSISTANT_VENV)/.installed
	WATTMESH_HOME_ASSISTANT=$(HOME_ASSISTANT_VENV)/bin/python $(BIN)/pytest --quiet -s -m home_assistant tests/heavy/home_assistant

# Needs the Debian package mosquitto. The rehearsals mostly wait for their clocks, so they run side by side.
test-homes: .venv/.dev
	$(BIN)/pytest --quiet --numprocesses 3 --dist loadfile -m homes tests/heavy

# Needs the Debian packages spin and gcc.
test-model: .venv/.dev
	$(BIN)/pytest --quiet --numprocesses 2 -m model tests/protocol

soak: .venv/.dev
	$(BIN)/pytest --quiet --numprocesses auto -m soak

test-install: .venv/.dev
	$(BIN)/pytest --quiet -m install

# A new process each minute or 400,000 inputs, on one corpus: atheris's instrumentation leaks with each input.
fuzz: .venv/.fuzz
	for left in $$(seq $(FUZZ_SECONDS) -60 1); do \
		$(BIN)/python -m tests.heavy.fuzz_decoder fuzz-corpus -max_total_time=$$((left < 60 ? left : 60)) \
			-runs=400000 -rss_limit_mb=512 -malloc_limit_mb=64 -timeout=10 -verbosity=0 -print_final_stats=1 || exit; \
	done

# MUTANTS="audit wattmesh_node.deals.outcomes.*" tries only those, and RERUN=1 only the last run's survivors.
# WORKERS=1 leaves cores free. Runs at the same time each need their own SCRATCH.
mutants: .venv/.mutants
	set -f; OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.mutants --scratch $(SCRATCH) \
		$(if $(WORKERS),--workers $(WORKERS)) $(if $(RERUN),--survivors-only) \
		$(if $(EFFORT),--effort $(EFFORT)) $(MUTANTS)

# BENCH="clearing transport" runs only those.
bench: .venv/.dev .venv/rivals/.installed
	$(BIN)/python -m benchmarks $(BENCH)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --no-compile --editable '.[dev]'
	touch $@ .venv/.product

.venv/rivals/.installed: benchmarks/rivals/requirements.txt | $(BIN)/python
	$(PYTHON) -m venv .venv/rivals
	.venv/rivals/bin/python -m pip install --quiet --disable-pip-version-check --requirement $<
	touch $@

$(HOME_ASSISTANT_VENV)/.installed: tests/heavy/home_assistant/requirements.txt | $(BIN)/python
	$(HOME_ASSISTANT_PYTHON) -m venv $(HOME_ASSISTANT_VENV)
	$(HOME_ASSISTANT_VENV)/bin/python -m pip install --quiet --disable-pip-version-check --requirement $<
	touch $@

.venv/.docs: .venv/.dev
	$(INSTALL) furo myst-parser sphinx
	touch $@

.venv/.fuzz: .venv/.dev
	$(INSTALL) atheris
	touch $@

.venv/.mutants: .venv/.dev
	$(INSTALL) mutmut
	touch $@

include fpga/fpga.mk
