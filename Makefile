# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
JOBS ?= 2
CYTHON := $(wildcard $(addprefix src/qbdcore/_kernels/,*.pyx *.pxd */*.pxi))
NATIVE := setup.py $(wildcard csrc/*) $(CYTHON)

SOURCES := pyproject.toml MANIFEST.in README.md $(NATIVE) $(shell find src -name '*.py' -o -name '*.pyi' -o -name '*.toml')
OLDEST := numpy==2.0.0 scipy==1.13.0 pandas==2.2.2 threadpoolctl==3.5.0 rich==13.0.0 cloudpickle==3.0.0 \
    distributed==2024.5.0 pyarrow==16.0.0
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=undefined

# $(call installed,WHAT,TESTS,SETTINGS): install WHAT in a new environment outside the checkout, and
# run those tests on it.
installed = place=$$(mktemp -d) && trap 'rm -rf "$$place"' EXIT && $(PYTHON) -m venv "$$place" \
    && "$$place/bin/python" -m pip install --quiet $(1) --requirement .venv/extra-test.txt \
    && cd "$$place" && $(3) bin/python -m pytest -q -n $(JOBS) -p no:cacheprovider "$(CURDIR)/tests"$(2)
README := /test_docs.py -k README

.PHONY: demo test chromium lint bench dist clean
.PHONY: test-long test-simd test-wheel test-installs test-oldest test-sanitized

demo: .venv/built
	$(BIN)/qbdcore solve examples/help_desk.toml

test: .venv/built .venv/extra-test chromium
	@echo "Running the tests: about three minutes."
	$(BIN)/python -m pytest -q -n $(JOBS)

# The report is tested in a real browser. Where it cannot be installed, that one test is skipped.
chromium:
	@command -v chromium >/dev/null || command -v chromium-browser >/dev/null || { \
	    [ "$$(id -u)" = 0 ] && grep -qsx ID=debian /etc/os-release \
	    && echo "Installing Debian's Chromium: about a minute." && apt-get update -qq \
	    && DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends \
	        chromium fonts-dejavu-core >/dev/null; \
	} || echo "Chromium is not installed, so the report is not tested in a browser."

lint: .venv/extra-lint .venv/extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(BIN):$$PATH" cython-lint $(CYTHON)
	$(BIN)/mypy

bench: .venv/built .venv/extra-bench
	$(BIN)/python -m bench $(ONLY) $(if $(AZURE),--azure "$(AZURE)") $(if $(PHILLY),--philly "$(PHILLY)")

dist: dist/.built

test-long: .venv/built .venv/extra-test
	QBDCORE_LONG_TESTS=1 $(BIN)/python -m pytest -q -n $(JOBS)

# A level that the processor lacks is refused at import, and passed over.
test-simd: .venv/built .venv/extra-test
	for level in baseline avx2 avx512; do export QBDCORE_SIMD=$$level; \
	    if $(BIN)/python -c "import qbdcore"; then $(BIN)/python -m pytest -q -n $(JOBS) || exit 1; fi; done

test-wheel: dist/.built .venv/extra-test
	$(call installed,dist/*.whl,$(README))

test-installs: test-wheel
	$(call installed,dist/*.tar.gz,$(README))
	$(call installed,"git+file://$(CURDIR)",$(README))

test-oldest: dist/.built .venv/extra-test
	$(call installed,dist/*.whl $(OLDEST))

# With bounds checks too. Python itself leaks at exit, so the tests look for leaks on their own.
test-sanitized: dist/.built .venv/extra-test
	export QBDCORE_CHECKED=1 CFLAGS="$(SANITIZERS)" LDFLAGS="$(SANITIZERS)"; \
	$(call installed,--no-cache-dir dist/*.tar.gz, --capture=sys,ASAN_OPTIONS=detect_leaks=0 \
	    LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)")

clean:
	rm -rf .venv build dist src/*.egg-info src/qbdcore/_kernels/*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/built: pyproject.toml $(NATIVE) | $(BIN)/python
	@echo "Installing the dependencies and compiling the kernels: about a minute."
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# `build` makes the wheel from the sdist. On Linux, auditwheel then checks it and tags it manylinux.
dist/.built: $(SOURCES) .venv/extra-dist
	@echo "Building the sdist, and a wheel from it: about a minute."
	rm -rf dist
	$(BIN)/python -m build --quiet
ifeq ($(shell uname),Linux)
	PATH="$(CURDIR)/$(BIN):$$PATH" auditwheel repair --wheel-dir dist dist/*-linux_*.whl
	rm dist/*-linux_*.whl
endif
	touch $@

# Only the extra's own packages, since asking pip for `.[extra]` would compile everything again.
.venv/extra-%: pyproject.toml | .venv/built
	@echo "Installing the packages of the extra '$*': under a minute."
	@$(BIN)/python -c "import tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
	    print(*project['optional-dependencies']['$*'], sep='\n')" > $@.txt
	$(BIN)/python -m pip install --quiet --requirement $@.txt
	touch $@
