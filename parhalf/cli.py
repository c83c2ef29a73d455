"""The command line: arguments in, messages and an exit status out.

Each command imports what it needs, so `--help` is quick and only `run` starts MPI.
"""

from __future__ import annotations

import argparse
import contextlib
import gc
import io
import logging
import os
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NoReturn

from parhalf.errors import (
    AccuracyError,
    InputError,
    ParhalfError,
    RunError,
    Stopped,
    out_of_memory,
    stack_explained,
)
from parhalf.launcher import launched
from parhalf.version import __version__

_EPILOG = """exit status:
  0 complete    1 the run failed    2 bad input
  3 complete, but the accuracy or the tolerance was missed
  75 stopped at a checkpoint; the same command goes on from there"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="parhalf",
        description="Carry a density along a flow, keeping its sign and mass.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"parhalf {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, text: str, epilog: str | None = None) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=text, description=text, epilog=epilog, allow_abbrev=False
        )
        sub.set_defaults(command=name)
        return sub

    run = command("run", "run a case, or go on with it", "Options after '--' go to PETSc.")
    check = command("check", "validate a case, and say what a run would need")
    for sub in (run, check):
        sub.add_argument("case", metavar="CASE", help="a TOML file, or the name of a built-in case")
        sub.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE", help="override a key"
        )
    run.add_argument("-o", "--output", metavar="DIR", help="the run's folder (default: runs/NAME)")
    run.add_argument("--wall-time", metavar="DURATION", help="stop at a checkpoint after, say, 90m")
    run.add_argument("--overwrite", action="store_true", help="replace the run that DIR holds")
    check.add_argument("--ranks", type=int, metavar="P", help="plan for this many MPI ranks")

    cases = command("cases", "list the built-in cases, or print one to start from")
    cases.add_argument("name", nargs="?", metavar="NAME")
    info = command("info", "show a run's status, case and invariants")
    info.add_argument("directory", metavar="DIR")
    plot = command("plot", "draw marginals or statistics by time, for one run or several")
    plot.add_argument("directories", nargs="+", metavar="DIR")
    plot.add_argument(
        "-o", "--output", metavar="FILE", help=".png, .pdf, .svg or .gif (default: DIR/plot.png)"
    )
    plot.add_argument(
        "--times", nargs="+", default=[], metavar="T", help="the frames to draw, by t or by date"
    )
    export = command("export", "write the frames of one run or several, for other tools")
    export.add_argument("directories", nargs="+", metavar="DIR")
    export.add_argument("-o", "--output", required=True, metavar="FILE", help=".csv, .npz or .xdmf")
    plot.add_argument(
        "--data",
        metavar="NAME",
        help="a dataset such as density_xz, or 'statistics', 'passage' or 'spectrum'",
    )
    export.add_argument(
        "--data",
        action="append",
        default=[],
        metavar="NAME",
        help="a dataset such as density_xz, or 'statistics' or 'spectrum'; repeat it for more",
    )
    return parser


def _run(arguments: argparse.Namespace) -> int:
    from parhalf.driver.alarm import Alarm

    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"  # The ranks fill the cores already.
    alarm = Alarm()
    arguments.cleanup.enter_context(alarm.listening())
    arguments.cleanup.enter_context(alarm.enforced())
    gc.disable()  # Modules are no garbage: spare the search through them, now and at the exit.
    arguments.cleanup.callback(gc.enable)
    arguments.cleanup.callback(gc.freeze)  # For those that the method imports.

    from parhalf.parallel.world import world

    world()
    from parhalf.driver.run import default_folder, solve
    from parhalf.io.case.document import read_setting
    from parhalf.parallel.petsc import start_petsc
    from parhalf.problem.values import duration

    if arguments.wall_time is not None:
        alarm.wall_time = duration("--wall-time", arguments.wall_time)
    if arguments.petsc:  # Otherwise it starts when a method needs it, which trajectories never do.
        start_petsc(arguments.petsc)
    gc.freeze()
    gc.enable()
    settings = [read_setting(setting) for setting in arguments.set]
    folder = default_folder(arguments.case, arguments.output)
    try:
        solve(arguments.case, settings, folder, arguments.overwrite, alarm)
    except AccuracyError as error:  # Its message has been given as a warning.
        return error.exit_status
    return 0


def _check(arguments: argparse.Namespace) -> int:
    from parhalf.driver.check import check
    from parhalf.driver.folder import takeover_time
    from parhalf.driver.heartbeat import Heartbeat
    from parhalf.io.case.document import read_setting
    from parhalf.io.case.load import load_case
    from parhalf.problem.values import integer

    ranks = None if arguments.ranks is None else integer("--ranks", arguments.ranks)
    heartbeat = Heartbeat()
    with heartbeat.beating():
        case = load_case(arguments.case, map(read_setting, arguments.set), takeover_time)
        heartbeat.activity = "studying the case"
        report = check(case, ranks)
    print(report)
    return 0


def _cases(arguments: argparse.Namespace) -> int:
    import tomllib

    from parhalf.io.case.builtins import builtin_names, builtin_text

    if arguments.name:
        print(builtin_text(arguments.name), end="")
    else:
        for name in builtin_names():
            print(f"{name:20}{tomllib.loads(builtin_text(name))['title']}")
    return 0


def _info(arguments: argparse.Namespace) -> int:
    from parhalf.report.report import info
    from parhalf.report.result import open_result

    print(info(open_result(arguments.directory)))
    return 0


def _plot(arguments: argparse.Namespace) -> int:
    from parhalf.io.data.clock import instant_or_limit
    from parhalf.report.plot import plot
    from parhalf.report.quality import case_of
    from parhalf.report.result import open_result

    results = [open_result(directory) for directory in arguments.directories]
    path = Path(arguments.output or results[0].folder / "plot.png")
    times = [
        instant_or_limit("--times", time, {}, case_of(results[0]).clock) for time in arguments.times
    ]
    plot(results, _with_folder(path), arguments.data, times)
    print(f"Wrote {path}")
    return 0


def _export(arguments: argparse.Namespace) -> int:
    from parhalf.report.export import export, export_study
    from parhalf.report.result import open_result

    result, *others = results = [open_result(directory) for directory in arguments.directories]
    path, frames = _with_folder(Path(arguments.output)), sum(one.finished for one in results)
    if others or len(arguments.data) > 1 or "spectrum" in arguments.data:
        names = export_study(results, path, arguments.data)
    else:
        names = export(result, path, *arguments.data)
    print(f"Wrote {frames} frame(s) of {', '.join(names)} to {arguments.output}")
    for unfinished in (one for one in results if others and one.status != "complete"):
        print(f"{unfinished.folder} is not complete, so some of its rows may be missing.")
    if not arguments.data and (rest := [name for name in result.names if name not in names]):
        print(f"Not on that grid, and left out: {', '.join(rest)}. Choose with --data.")
    return 0


def _with_folder(path: Path) -> Path:
    with contextlib.suppress(OSError):  # Writing the file will say what is wrong.
        path.parent.mkdir(parents=True, exist_ok=True)
    return path


@contextlib.contextmanager
def _messages_shown() -> Iterator[None]:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A title must not fail in any locale.
    news, warnings = logging.StreamHandler(sys.stdout), logging.StreamHandler(sys.stderr)
    news.addFilter(lambda record: record.levelno < logging.WARNING)
    warnings.setLevel(logging.WARNING)
    warnings.setFormatter(logging.Formatter("warning: %(message)s"))
    log = logging.getLogger("parhalf")
    log.handlers, level = [news, warnings], log.level
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.handlers = []
        log.setLevel(level)


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    split = words.index("--") if "--" in words and words[0] == "run" else len(words)
    commands = {
        "run": _run,
        "check": _check,
        "cases": _cases,
        "info": _info,
        "plot": _plot,
        "export": _export,
    }
    with _messages_shown(), contextlib.ExitStack() as cleanup:
        try:
            arguments = _parser().parse_args(words[:split])
            arguments.petsc, arguments.cleanup = words[split + 1 :], cleanup
            with stack_explained():
                return commands[arguments.command](arguments)
        except ParhalfError as error:
            if launched()[0] == 0:
                print(
                    f"{'parhalf' if isinstance(error, Stopped) else 'error'}: {error}",
                    file=sys.stderr,
                    flush=True,
                )
            else:
                time.sleep(0.5)  # A launcher ends all ranks once one fails, so let the first speak.
            return error.exit_status
        except MemoryError as error:  # Perhaps on one rank, whose exit must not wait for others.
            print(f"error: {out_of_memory(error)}", file=sys.stderr, flush=True)
            if launched()[1] > 1:
                os._exit(RunError.exit_status)
            return RunError.exit_status
        except BrokenPipeError:  # A reader such as `head` has seen enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
