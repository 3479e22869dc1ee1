PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs wheel-check

ifeq ($(origin DATA),command line)
unexport DATA
demo: export DEMO_DATA := $(value DATA)
demo: .venv/installed
	bash scripts/demo.sh $(BIN) "$$DEMO_DATA"
else
demo: .venv/installed
	$(BIN)/lpl fit --config quickstart
	@echo
	@echo "Next, compare methods on the same images:"
	@echo "  $(BIN)/lpl compare --config quickstart --methods ce la lpl la_lpl"
	@echo "Or train on your own photographs: make demo DATA=folder"
endif

test: .venv/installed-dev
	$(BIN)/pytest -q --numprocesses 2 --dist loadgroup

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-dev
	rm -rf site docs/reference
	$(BIN)/sphinx-build --quiet --fail-on-warning docs site
	@echo "Open site/index.html"

wheel-check: .venv/installed-dev
	bash scripts/check_wheel.sh $(BIN)/python

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install --quiet --editable ".[dev,onnx]"
	touch $@
