# Each target installs what it needs into .venv, on top of an existing DOLFINx if there is one.
#   PYTHON=...  the interpreter that creates .venv
#   RANKS=4     MPI ranks of the demo
#   JOBS=2      test files that run side by side
#   ARGS=...    further arguments of the demo, pytest or the benchmark

RANKS ?= 2
JOBS ?= 1

RUN := PATH="$(CURDIR)/.venv/bin:$$PATH" OMP_NUM_THREADS=1
# Open MPI refuses root, which is who runs in most containers, unless told otherwise.
MPIEXEC := OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 mpiexec -n $(RANKS)

# Workers that share a cold form cache time out waiting for each other, so each has its own.
ifneq ($(JOBS),1)
WORKERS := --dist loadfile $(foreach job,$(shell seq $(JOBS)),\
	--tx "popen//env:XDG_CACHE_HOME=$(CURDIR)/.venv/cache-$(job)")
endif

.PHONY: demo test lint docs bench check-install container

demo: .venv/installed-demos
	$(RUN) $(MPIEXEC) python demos/poisson.py --size 1024 $(ARGS)

test: .venv/installed-test
	$(RUN) python -m pytest $(WORKERS) $(ARGS)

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
