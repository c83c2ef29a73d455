"""Launching parhalf and its peers, and measuring their errors against characteristics."""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from flows import DENSITY, VELOCITIES

import parhalf
from parhalf.report.quality import last_modes
from parhalf.spaces.fourier.series import FourierSeries

HERE = Path(__file__).parent
PARHALF = [sys.executable, "-m", "parhalf"]
PYTHONS = {"dedalus": os.environ.get("DEDALUS_PYTHON", HERE.parent / ".venv-dedalus/bin/python")}
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
SAMPLES = 25  # Points an axis at which errors are measured: on no solver's grid.


@dataclass
class Outcome:
    solver: str
    size: int
    seconds: float
    memory: float
    error: float = np.nan
    least: float = np.nan
    stepping: float = np.nan
    result: object = None


def start(command, ranks=2, *options):
    launcher = ["mpirun", "--timeout", "3600", *options, "-n", str(ranks)] * bool(ranks)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*launcher, *map(str, command)], env=ENVIRONMENT, **pipes)


def output(process):
    out, err = process.communicate()
    if process.returncode:
        sys.exit(f"{process.args} failed:\n{out}\n{err}")
    return out


def inside(name, argument, ranks=1):
    """A measurement of `kernels.py`."""
    command = [sys.executable, HERE / "kernels.py", name, argument]
    return json.loads(output(start(command, ranks, "--oversubscribe")))


def sets(settings):
    return [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]


@functools.cache
def scratch():
    return tempfile.TemporaryDirectory()


def fresh_folder():
    return Path(tempfile.mkdtemp(dir=scratch().name))


@functools.cache
def exact(flow, end):
    grid = np.ix_(*[np.arange(SAMPLES) / SAMPLES] * 3)
    return parhalf.Flow(parhalf.Torus([3] * 3), VELOCITIES[flow]).density_at(
        DENSITY, *grid, end=end
    )


def error_of(values, flow, end):
    return np.abs(values - exact(flow, end)).sum() / exact(flow, end).sum()


def run_abc(settings=(), ranks=2, program=PARHALF, case="abc", keep=False):
    """The whole command `parhalf run CASE`, from launch to exit. `keep` is for its checkpoint."""
    folder, begun = fresh_folder(), time.perf_counter()
    output(start([*program, "run", case, "-o", folder, *sets(dict(settings))], ranks))
    seconds, result = time.perf_counter() - begun, parhalf.open_result(folder)
    for checkpoint in () if keep else folder.glob("checkpoint-*.h5"):
        checkpoint.unlink()
    memory, stepping = result.attributes["peak_memory"], result.attributes["stepping_seconds"]
    size = max(last_modes(result)) if "stored_modes" in result else 0
    return Outcome("parhalf", size, seconds, memory, stepping=stepping, result=result)


def run_parhalf(flow, modes, end, program=PARHALF, **solver):
    settings = {
        "flow.velocity": json.dumps(VELOCITIES[flow]),
        "domain.modes": modes,
        "time.end": end,
    }
    settings |= {"output.times": [end], "output.marginals": '["xyz"]', "output.points": SAMPLES}
    settings |= {f"solver.{key}": value for key, value in solver.items()}
    outcome = run_abc(settings, program=program)
    values = outcome.result["density_xyz"][-1]
    outcome.error, outcome.least = error_of(values, flow, end), values.min()
    return outcome


def run_peer(name, flow, size, end, timed_steps=0):
    """A peer's time loop alone. With `timed_steps`, scaled up from that many."""
    path = fresh_folder() / "density.npy"
    command = [PYTHONS.get(name, sys.executable), HERE / f"peer_{name}.py", flow, size, end, path]
    costs = output(start([*command, timed_steps], 1 if name == "scipy" else 2))
    outcome = Outcome(name, size, **json.loads(costs.splitlines()[-1]))
    if not timed_steps:
        samples = np.load(path)
        series = FourierSeries.of_samples(samples, (len(samples) // 2,) * 3, (1.0,) * 3)
        values = series.on_grid([np.arange(SAMPLES) / SAMPLES] * 3)
        outcome.error, outcome.least = error_of(values, flow, end), min(values.min(), samples.min())
    path.unlink()
    return outcome


def table(title, header, rows):
    lines = [
        "| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)
    ]
    print(f"\n### {title}\n", *lines, sep="\n", flush=True)


def checked_out(commit):
    """A folder with that commit's package, and the command that runs it."""
    folder = fresh_folder()
    archive = subprocess.check_output(["git", "archive", commit, "parhalf"], cwd=HERE.parent)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    return folder, ["env", "-C", folder, "PYTHONPATH=", *PARHALF]
