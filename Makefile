PYTHON ?= $(shell command -v python3.11 || command -v python3)
VENV ?= .venv
INSTALL = $(VENV)/bin/pip install --quiet --disable-pip-version-check --constraint constraints.txt

# The quick tests of the library, which need no server and no extra.
UNIT = $(addprefix tests/dprep/, archive pcf planning settings test_timescale.py \
	formats/test_ccsds.py formats/test_damaged_files.py pge/test_edos.py pge/test_fdd.py \
	spacecraft/test_description.py timeline/test_timeline.py)

.PHONY: install demo test test-long test-hosts test-compose test-unit test-lowest lint generated bench

install: $(VENV)/.product

demo: $(VENV)/.product
	$(VENV)/bin/dprep demo demo

test: $(VENV)/.tools
	$(VENV)/bin/python -m compileall -q dprep workers tests/harness
	$(VENV)/bin/python -m pytest --numprocesses 4 --maxschedchunk 1 -m "not long and not deployed"

test-long: $(VENV)/.tools
	$(VENV)/bin/python -m compileall -q dprep workers tests/harness
	$(VENV)/bin/python -m pytest --numprocesses 3 --maxschedchunk 1 -m long

# These two need root, and skip with the reason where they cannot run.
test-hosts test-compose: test-%: $(VENV)/.tools
	$(VENV)/bin/python -m pytest tests/deployed/test_$*.py

test-unit: $(VENV)/.tools
	$(VENV)/bin/python -m pytest --numprocesses 2 --dist worksteal -m "not long" $(UNIT)

# The same, on the lowest version of each dependency that pyproject.toml declares.
test-lowest: $(VENV)-lowest/.tools
	$(VENV)-lowest/bin/python -m pytest --numprocesses 2 --dist worksteal $(UNIT)

lint: $(VENV)/.tools
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy --strict dprep workers
	$(VENV)/bin/lint-imports

# The files that are made from the code.
generated: $(VENV)/.tools
	$(VENV)/bin/dprep config toml > config/station.toml
	for pge in edos fdd-attitude fdd-ephemeris; do $(VENV)/bin/dprep config $$pge > config/$$pge.pcf || exit 1; done
	{ sed '/^## Reference/q' docs/settings.md; echo; $(VENV)/bin/dprep config markdown; } > docs/settings.new
	mv docs/settings.new docs/settings.md
	{ sed '/^## Trying it/,$$d' docs/commands.md; $(VENV)/bin/dprep config commands; } > docs/commands.new
	mv docs/commands.new docs/commands.md
	{ sed '/^## Keys/q' docs/json.md; echo; $(VENV)/bin/python -m tests.docs.json_reference; } > docs/json.new
	mv docs/json.new docs/json.md

bench: $(VENV)/.tools
	for name in release segment timeline fleet index dynamics gaps_in_slews fills large_text health; do $(VENV)/bin/python benchmarks/$$name.py || exit 1; done

$(VENV)/.product: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	$(VENV)/bin/python -m compileall -q dprep workers
	touch $@

$(VENV)/.tools: $(VENV)/.product
	$(INSTALL) --editable '.[aws,netcdf,rdr,remote,spice,test,judges,lint]'
	touch $@

$(VENV)-lowest/.tools: pyproject.toml
	$(PYTHON) -m venv $(VENV)-lowest
	$(PYTHON) .ci/lowest.py > $(VENV)-lowest/constraints.txt
	$(VENV)-lowest/bin/pip install --quiet --disable-pip-version-check \
		--constraint $(VENV)-lowest/constraints.txt --editable '.[test]'
	touch $@
