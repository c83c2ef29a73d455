#!/usr/bin/env bash
# Dedalus and py-pde, for the benchmark, in an environment of their own.
set -euo pipefail
venv=${1:-.venv-dedalus}
[[ -e $venv/.peers ]] && exit 0
"${PYTHON:-python3}" -m venv "$venv"
"$venv/bin/python" -m pip install --quiet --upgrade pip setuptools wheel cython numpy mpi4py
CC=mpicc "$venv/bin/python" -m pip install --quiet --no-build-isolation dedalus
"$venv/bin/python" -m pip install --quiet py-pde
touch "$venv/.peers"
