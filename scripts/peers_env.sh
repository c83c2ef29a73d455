#!/usr/bin/env bash
# The benchmark's peers for noise and for currents, in an environment of their own.
set -euo pipefail
venv=${1:-.venv-peers}
[[ -e $venv/.peers ]] && exit 0
"${PYTHON:-python3}" -m venv "$venv"
"$venv/bin/python" -m pip install --quiet fipy fpcross fplanck py-pde pyddm scikit-fem numbacs "parcels<4"  # Parcels 4 has no compiled kernels.
touch "$venv/.peers"
