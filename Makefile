PYTHON ?= $(shell command -v python3.11 || command -v python3)
VENV ?= .venv
INSTALL = $(VENV)/bin/pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: install demo test lint bench

install: $(VENV)/.product

demo: $(VENV)/.product
	$(VENV)/bin/dprep demo demo

test: $(VENV)/.tools
	$(VENV)/bin/pytest --numprocesses 3 --dist worksteal

lint: $(VENV)/.tools
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy --strict dprep workers

bench: $(VENV)/.tools
	for name in segment timeline fleet index; do $(VENV)/bin/python benchmarks/$$name.py || exit 1; done

$(VENV)/.product: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	$(VENV)/bin/python -m compileall -q dprep workers
	touch $@

$(VENV)/.tools: $(VENV)/.product
	$(INSTALL) --editable '.[test,lint]'
	touch $@
