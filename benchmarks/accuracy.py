"""The benchmark's parts for runs that ask for an accuracy, and for what their checks cost."""

import json
import re
import sys
from pathlib import Path

import numpy as np
from following import marginal_errors
from harness import HERE, PARHALF, output, run_abc, start, table

from parhalf.io.case.builtins import builtin_names

SHOWN = {
    "two-wells": "committor",
    "decision": "passage",
    "limit-cycle": "eigenmode_xy",
}  # In place of the first marginal.
# A run that leaves in its folder the seconds that rank 0 spent on measuring its error.
TIMED = """if True:
    import sys, time, pathlib, parhalf.cli
    parhalf.run
    from parhalf.methods import choice
    from parhalf.parallel.world import world
    seconds = []
    def timed(function):
        def wrapper(*arguments):
            begun, result = time.perf_counter(), function(*arguments)
            seconds.append(time.perf_counter() - begun)
            return result
        return wrapper
    choice.reference_for = timed(choice.reference_for)
    choice.Measured._l1_error = timed(choice.Measured._l1_error)
    parhalf.cli.main()
    if world().rank == 0:
        folder = pathlib.Path(sys.argv[sys.argv.index("-o") + 1])
        (folder / "measuring").write_text(str(sum(seconds)))
"""


def rival():
    """ABC's frames to 1e-3, against trajectories in C."""
    rows = []
    for _ in range(2):
        ours = run_abc({"solver.accuracy": 1e-3}, case="abc-resolved")
        command = [sys.executable, HERE / "peer_characteristics.py", 1e-3]
        theirs = sum(frame[-1] for frame in json.loads(output(start(command, 0))))
        error = f"{marginal_errors(ours.result).max():.1e}"
        seconds = (f"{value:.2f}" for value in (ours.seconds, theirs, theirs / ours.seconds))
        rows.append([ours.result.attributes["method"], error, *seconds])
    table("The xy marginal to 1e-3", ["method", "error", "seconds", "the peer's", "ratio"], rows)


def forecasts():
    """Every built-in case against its forecast, with the share that `measured_error` takes.

    It also draws the gallery's pictures, into figures/.
    """
    rows = []
    Path("figures").mkdir(exist_ok=True)
    for name in builtin_names():
        report = output(start([*PARHALF, "check", name, "--ranks", 2], 0))
        words = re.search(r"^time: +(.*)", report, re.M)[1]
        # So that the kernels are compiled. One case shares those of abc.
        if name != "abc-resolved":
            run_abc(case=name)
        run = run_abc(case=name, program=[sys.executable, "-c", TIMED])
        result = run.result
        result.plot(SHOWN.get(name)).savefig(f"figures/{name}.png", dpi=80)
        share = float((result.path.parent / "measuring").read_text()) / run.seconds
        error = result["measured_error"][-1] if "measured_error" in result else np.nan
        figures = f"{run.seconds:.1f}", f"{error:.1e}", f"{share:.1%}"
        rows.append([name, result.attributes["method"], words, *figures])
    header = ["case", "method", "forecast", "seconds", "measured error", "its share of the time"]
    table("Forecasts", header, rows)
