PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-pretrained test-oldest lint docs

run: .venv/.run
	$(BIN)/python -m torchsketch train

test: .venv/.test
	$(BIN)/python -m pytest -n 2 --dist loadfile

# These download a few small models from Hugging Face.
test-pretrained: .venv/.test
	$(BIN)/python -m pytest -m pretrained tests/test_pretrained.py

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

# The tests again, on the oldest version of each dependency that pyproject.toml allows.
# The libraries of test_ecosystem.py declare no minimum, and would need newer ones.
test-oldest: .venv-oldest/.test
	.venv-oldest/bin/python -m pytest -n 2 --dist loadfile --ignore tests/test_ecosystem.py

.venv-oldest/.test: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) tests/oldest.py > .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install --quiet --requirement .venv-oldest/pins.txt -e .
	touch $@

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[test]"
	touch $@

.venv/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[docs]"
	touch $@
