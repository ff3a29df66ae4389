# Each target installs what it needs into .venv. Choose the interpreter with PYTHON=...,
# and versions with, for example, PINS=jax==0.10.0.
PYTHON ?= $(shell for name in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null \
	&& echo $$name && break; done)
VENV ?= .venv
RUN := $(VENV)/bin/python -m

.PHONY: demo test test-slow test-experiments test-all test-quick lint docs
.SECONDARY:

demo: $(VENV)/.installed-demo
	$(RUN) experiments.demo

# The quick form of each experiment, and the benchmarks' harness.
EXPERIMENTS := tests/test_experiment_configs.py tests/test_benchmarks.py

test: $(VENV)/.installed-test
	$(RUN) pytest -n 2 --dist loadfile $(addprefix --ignore=,$(EXPERIMENTS)) $(ARGS)

test-experiments: $(VENV)/.installed-test
	$(RUN) pytest -n 2 $(EXPERIMENTS) $(ARGS)

# The cases marked slow, which the two targets above leave out.
test-slow: $(VENV)/.installed-test
	$(RUN) pytest -n 2 --dist loadfile -m slow $(ARGS)

# All three in one run.
test-all: $(VENV)/.installed-test
	$(RUN) pytest -n 2 --dist loadfile --all $(ARGS)

# What leans hardest on JAX's own version: tracing, caching, transformations and sharding.
QUICK := $(addprefix tests/test_,jax_settings.py factorizations.py shard_map.py rowwise_jacobian.py \
	interface.py upgrade_flags.py kink_discovery.py analyses_against_jax.py)

test-quick: $(VENV)/.installed-test
	$(RUN) pytest -n 2 --dist loadfile --all $(QUICK) $(ARGS)

lint: $(VENV)/.installed-test
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

docs: $(VENV)/.installed-docs
	$(RUN) mkdocs build --strict

EXTRAS_demo := plot,sklearn
EXTRAS_test := test
EXTRAS_docs := docs

$(VENV)/.installed-%: pyproject.toml | $(VENV)/bin/pip
	$(RUN) pip install --quiet --disable-pip-version-check --editable '.[$(EXTRAS_$*)]' $(PINS)
	touch $@

$(VENV)/bin/pip:
	@test -n "$(PYTHON)" || { echo "acgdjax needs Python 3.11 or later: set PYTHON=..." >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)
