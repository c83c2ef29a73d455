#!/usr/bin/env bash
# The Fokker-Planck solvers that the benchmark compares with, in an environment of their own.
set -euo pipefail
venv=${1:-.venv-peers}
[[ -e $venv/.peers ]] && exit 0
"${PYTHON:-python3}" -m venv "$venv"
"$venv/bin/python" -m pip install --quiet fipy fplanck py-pde pyddm
touch "$venv/.peers"
