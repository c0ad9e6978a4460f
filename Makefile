PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-integration lint bench accuracy clean

demo: .venv/.has-product
	@$(BIN)/beam-moments demo

test: .venv/.has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --ignore tests/integration

# Needs Java 17, Maven, Go, Chromium, Prometheus, docker-compose, systemd-analyze and logrotate.
# It fetches the rest to .servers. The newest Python comes from the PATH, or else by micromamba.
test-integration: .venv/.has-test
	$(BIN)/python -m tests.integration.servers.fetching
	$(BIN)/pytest -q -n 2 --dist loadgroup --durations 10 tests/integration

# mypy and import-linter do not follow the package mapping of pyproject.toml, so they get links.
lint: .venv/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/types/beam_moments
	ln -sfn ../../../transforms ../../../pipelines build/types/beam_moments/
	MYPYPATH=build/types $(BIN)/mypy --strict -p beam_moments
	PYTHONPATH=build/types $(BIN)/lint-imports --no-cache --no-logo

bench: .venv/.has-bench
	$(BIN)/python -m benchmarks.speed

accuracy: .venv/.has-bench
	$(BIN)/python -m benchmarks.accuracy

clean:
	rm -rf .venv .servers build dist *.egg-info

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "beam-moments needs Python 3.11 or later: try make PYTHON=python3.12")'
	@$(PYTHON) -c 'import platform, sys; sys.exit((sys.platform, platform.machine()) == ("darwin", "x86_64") and "numba has no wheel for Intel Macs: use the Docker image (docs/guide/service.md), or on Apple silicon an arm64 Python")'
	$(PYTHON) -m venv .venv

.venv/.has-%: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into .venv, which takes a minute or two the first time."
	$(BIN)/pip install -q -c constraints.txt -e '.$(if $(filter-out product,$*),[$*])'
	@touch $@
