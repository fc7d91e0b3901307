PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo ui test test-cluster lint benchmark

demo: .venv/ready
	$(BIN)/python examples/demo.py

ui: .venv/ready
	$(BIN)/distbab ui

# Three workers on two cores, as many tests wait for Ray, a server or a browser.
test: .venv/ready
	$(BIN)/pytest -q --numprocesses 3 --dist worksteal

# Needs root, iproute2, openssh-server, rsync and chromium. The test hosts have no network, so they get wheels.
test-cluster: .venv/ready
	$(BIN)/pip wheel --quiet --constraint constraints.txt --wheel-dir build/wheels '.[cluster]' setuptools
	DISTBAB_WHEELS=build/wheels $(BIN)/pytest -q -s -x tests/cluster/test_cluster.py

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/ready
	$(BIN)/python benchmarks/kernels.py

.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev,mosek]'
	$(BIN)/python -m compileall -qq -j 0 -x /tests/ distbab .venv/lib || true # unlike pip, on all cores; some files are not meant to compile
	$(BIN)/distbab compile
	touch $@
