#!/usr/bin/env bash
# Makes an environment with the oldest releases that pyproject.toml allows, on the system's MPI stack.
set -euo pipefail
folder=${1:?usage: oldest_env.sh FOLDER}

"${PYTHON:-/usr/bin/python3}" -m venv --system-site-packages "$folder"
"$folder/bin/python" - >"$folder/oldest.txt" <<'PYTHON'
import importlib.metadata, tomllib
stack = ("numpy", "mpi4py", "mpi4py-fft", "petsc4py", "h5py")
with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
for line in project["dependencies"]:
    if not line.startswith(stack):
        print(line.replace(">=", "=="))
print(f"numpy=={importlib.metadata.version('numpy')}")
print(*project["optional-dependencies"]["test"], sep="\n")
PYTHON
"$folder/bin/python" -m pip install --quiet --requirement "$folder/oldest.txt"
"$folder/bin/python" -m pip install --quiet --no-deps --editable .
