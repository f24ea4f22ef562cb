#!/usr/bin/env bash
# Creates .venv if need be and installs the project into it with the given extras.
# Usage: [PYTHON=/path/to/python] scripts/environment.sh EXTRA[,EXTRA...]
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/find_python.sh

extras=$1
venv=.venv

# A venv sees the packages of a base interpreter only, not those of another venv, such as the
# official image's. So name that interpreter's package folders in a .pth file.
layer_on() {
    "$1" -m venv --system-site-packages "$venv" || return
    local packages launcher library
    packages=$("$venv/bin/python" -c 'import site; print(site.getsitepackages()[0])')
    "$1" -c 'import site
for folder in site.getsitepackages(): print(f"import site; site.addsitedir({folder!r})")' \
        > "$packages/existing-dolfinx.pth"
    # mpi4py's wheel looks for MPI, and MPICH's for its own libraries, in this environment.
    for library in "$("$1" -c 'import sys; print(sys.prefix)')"/lib/{libmpi*,mpich}; do
        [[ ! -e $library ]] || ln -s "$library" "$venv/lib/"
    done
    launcher=$(dirname "$(command -v "$1")")/mpiexec
    if [[ -x $launcher ]]; then
        printf '#!/bin/sh\nexec "%s" "$@"\n' "$launcher" > "$venv/bin/mpiexec"
        chmod +x "$venv/bin/mpiexec"
    fi
}

if [[ -e $venv ]]; then
    is_recent "$venv/bin/python" ||
        fail "$venv is broken or its Python is older than 3.12. Remove it and try again."
elif python=$(find_python has_dolfinx); then
    echo "Creating $venv on top of the DOLFINx of $python"
    layer_on "$python" || { rm -rf "$venv"; fail "$NO_VENV"; }
else
    python=$(find_python is_recent) || fail "$NO_PYTHON"
    echo "Creating $venv with $python"
    "$python" -m venv "$venv" || { rm -rf "$venv"; fail "$NO_VENV"; }
fi

# Only the manual is built without DOLFINx; mypy reads the annotations of its mpi4py.
if [[ $extras != docs ]] && ! has_dolfinx "$venv/bin/python"; then
    [[ $(uname -sm) == "Linux x86_64" ]] || fail "No DOLFINx found, and its binary wheel is for \
Linux x86_64 only. Activate a conda environment with fenics-dolfinx 0.11, or enter the \
dolfinx/dolfinx image; then remove $venv and try again."
    extras+=,dolfinx
fi

echo "Installing dolfin-sand[$extras] into $venv"
"$venv/bin/python" -m pip install --quiet --editable ".[$extras]"

if [[ $extras != docs ]]; then
    "$venv/bin/python" -c 'import dolfin_sand'
    PATH=$venv/bin:$PATH command -v mpiexec > /dev/null ||
        fail "No mpiexec found. Put the one that DOLFINx was built with on PATH."
    compiler=${CC:-$("$venv/bin/python" -c 'import sysconfig as s; print(s.get_config_var("CC"))')}
    command -v "${compiler%% *}" > /dev/null || fail "DOLFINx compiles forms with ${compiler%% *}, \
which is missing. On Debian or Ubuntu: apt-get install gcc libc6-dev python3-dev"
fi
