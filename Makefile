PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test long lint wheel lowest bench recipes docs arm install

demo: .venv/installed-train
	$(BIN)/python examples/paper_comparison.py

test: install
	$(BIN)/pytest -q -n logical --maxprocesses 4 --dist worksteal --durations 10

long: install
	$(BIN)/pytest -q -n logical --maxprocesses 4 --dist worksteal --durations 10 -m long

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports --no-cache

wheel: install
	$(BIN)/python .ci/check_wheel.py

lowest: install
	$(BIN)/python .ci/check_lowest.py

bench: install
	$(BIN)/python benchmarks/speed.py

docs: install
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

arm: install
	$(BIN)/python .ci/check_arm.py

recipes:
	$(PYTHON) -m venv .venv-recipes
	.venv-recipes/bin/pip install -q -r .ci/recipes.txt -e ".[train]"
	.venv-recipes/bin/python .ci/check_recipes.py

install: .venv/installed

.venv/installed-train: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt -e ".[train]"
	touch $@

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt -e ".[train,multiagent,cluster,bench,dev,docs]"
	touch $@ .venv/installed-train
