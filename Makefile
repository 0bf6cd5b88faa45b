# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
NATIVE := setup.py $(wildcard csrc/* src/qbdcore/_kernels/*.pyx src/qbdcore/_kernels/*.pxd)

.PHONY: demo test lint bench clean

demo: .venv/built
	$(BIN)/qbdcore solve examples/help_desk.toml

test: .venv/built .venv/extra-test
	$(BIN)/python -m pytest -q

lint: .venv/extra-lint .venv/extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(BIN):$$PATH" cython-lint src/qbdcore/_kernels/*.pyx src/qbdcore/_kernels/*.pxd
	$(BIN)/mypy

bench: .venv/built .venv/extra-bench
	$(BIN)/python -m bench $(ONLY)

clean:
	rm -rf .venv build src/*.egg-info src/qbdcore/_kernels/*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/built: pyproject.toml $(NATIVE) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# Only the extra's own packages, since asking pip for `.[extra]` would compile everything again.
.venv/extra-%: pyproject.toml | .venv/built
	$(BIN)/python -c "import tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
	    print(*project['optional-dependencies']['$*'], sep='\n')" > $@.txt
	$(BIN)/python -m pip install --quiet --requirement $@.txt
	touch $@
