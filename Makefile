PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmark

demo: .venv/ready
	$(BIN)/distbab verify examples/wisconsin.onnx examples/wisconsin.vnnlib --address local --workers 2 --experiment demo
	@echo "To look at the run: $(BIN)/distbab ui, and open http://127.0.0.1:5000"

test: .venv/ready
	$(BIN)/pytest -q

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/ready
	$(BIN)/python benchmarks/kernels.py

.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev,mosek]'
	$(BIN)/distbab compile
	touch $@
