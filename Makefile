# Each target installs what it needs into .venv, on top of an existing DOLFINx if there is one.
#   PYTHON=...  the interpreter that creates .venv
#   RANKS=4     MPI ranks of the demo
#   JOBS=1      serial tests that run side by side
#   ARGS=...    further arguments of the demo, pytest or the benchmark

RANKS ?= 2
JOBS ?= 2

RUN := PATH="$(CURDIR)/.venv/bin:$$PATH" OMP_NUM_THREADS=1
# Open MPI refuses root, which is who runs in most containers, unless told otherwise.
MPIEXEC := OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 mpiexec -n $(RANKS)

.PHONY: demo test lint docs bench check-install container

demo: .venv/installed-demos
	$(RUN) $(MPIEXEC) python demos/poisson.py --size 1024 $(ARGS)

# MPI ranks wait by spinning, so their tests get the cores to themselves.
test: .venv/installed-test
	$(RUN) python -m pytest -n $(JOBS) --dist worksteal --ignore tests/test_parallel.py $(ARGS)
	PYTEST_ARGUMENTS='$(ARGS)' $(RUN) python -m pytest tests/test_parallel.py

lint: .venv/installed-lint
	$(RUN) ruff format --check .
	$(RUN) ruff check .
	$(RUN) mypy

docs: .venv/installed-docs
	$(RUN) mkdocs build --strict

bench: .venv/installed-test
	$(RUN) python benchmarks/speed.py $(ARGS)

# These two scripts list the variables that they take.
check-install:
	@bash scripts/check_install.sh

container:
	@bash scripts/container.sh

.venv/installed-%: pyproject.toml
	@bash scripts/environment.sh $*
	@touch $@
