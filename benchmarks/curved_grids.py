"""Time and memory of a run on a curved, staggered grid, as its samples and snapshots grow."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import tomli_w

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import model_files

import parhalf

SEED = 2
SIZES = ((200, 4), (632, 4), (200, 40), (632, 40))  # Samples along a side, and snapshots.


def main() -> None:
    for samples, snapshots in (SIZES[0], *SIZES):  # The first run compiles the kernels.
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            model = model_files.drawn(SEED, folder, samples, snapshots)
            (folder / "case.toml").write_text(tomli_w.dumps(model.case))
            begun = time.monotonic()
            command = [sys.executable, "-m", "parhalf", "run", "case.toml", "-o", "run"]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            seconds = time.monotonic() - begun
            memory = parhalf.open_result(folder / "run").attributes["peak_memory"]
        row = {"samples": samples**2, "snapshots": snapshots, "seconds": round(seconds, 1)}
        print(json.dumps(row | {"GB": round(memory / 1e9, 2)}), flush=True)


if __name__ == "__main__":
    main()
