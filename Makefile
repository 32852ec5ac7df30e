PYTHON ?= python3
WORKERS ?= 2
BIN := .venv/bin

.PHONY: run test lint bench docs transcripts lowest

run: .venv/.installed-core
	$(BIN)/capmodel run configs/life/2026-q3.yaml

# Many tests start a process, which would otherwise compile the package afresh where bytecode is turned off.
test: .venv/.installed-dev
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n $(WORKERS) --dist worksteal

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/lint-imports

bench: .venv/.installed-bench
	$(BIN)/python -m benchmarks $(ONLY)

# The pages that are generated from the settings.
docs: .venv/.installed-core
	$(BIN)/capmodel schema > docs/config.schema.json
	$(BIN)/capmodel schema --markdown > docs/reference/config.md

# The output that the README and the tutorial show.
transcripts: .venv/.installed-dev
	UPDATE_TRANSCRIPTS=1 $(BIN)/pytest tests/test_transcripts.py

# The tests, on the oldest version of each library that pyproject.toml admits.
lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/pip install --quiet uv
	.venv-lowest/bin/uv pip install --quiet --python .venv-lowest/bin/python --resolution lowest-direct --editable ".[test]"
	.venv-lowest/bin/pytest -n $(WORKERS) --dist worksteal

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	@touch $@
