"""This checkout against another: the start, the use of cores, and effective draws a second.

python -m experiments.speed.side_by_side CHECKOUT --data DATA [--parts start whole cores draws]

Every run is a new process with no set-up. It needs two cores, and Linux to hold a run to one.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
PROBLEMS = "galaxy", "penguins-df4", "plasmodium", "crime", "pulses", "galaxy-numpyro", "coal"
WHOLES = "command", "spectrum", "cube"
_FIRST_DRAW = {"sweeps": 1, "warmup": 0}


def run(checkout: Path, cache: str, problem: str, data: Path, settings: dict, core=None) -> dict:
    """The run's own figures, and the seconds of its whole process."""
    variables = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    variables |= {"PYTHONPATH": str(checkout), "XDG_CACHE_HOME": cache}
    command = [sys.executable, "-P", HERE / "one_run.py", problem, data, json.dumps(settings)]
    if problem == "command":
        flags = [f"--{name}={value}" for name, value in settings.items()]
        command = [
            sys.executable,
            "-m",
            "jaxpop",
            "mixture",
            "--example=penguins",
            "--json",
            *flags,
        ]
    pinned = [] if core is None else ["taskset", "-c", str(core)]
    began = time.time()
    printed = subprocess.check_output([*pinned, *command], env=variables, cwd=cache)
    figures, ended = json.loads(printed), time.time()
    # The command does not say when it first drew, so its end stands in.
    spans = {"process": ended - began, "first draw": figures.get("first draw", ended) - began}
    return figures | figures.get("seconds", {}) | spans


def start(options: argparse.Namespace) -> None:
    again = {"command": "longer-penguins", "pulses": "pulses", "spectrum": "spectrum"}
    for problem in again:
        turns = (options.checkout, problem), (ROOT, problem), (ROOT, again[problem])
        seconds = []
        for _ in range(options.repeats):
            with tempfile.TemporaryDirectory() as cache:
                runs = [run(at, cache, name, options.data, _FIRST_DRAW) for at, name in turns]
            seconds.append([(each["first draw"], each["compile"]) for each in runs])
        other, cold, warm = (
            "{:.1f} s ({:.1f} compiling)".format(*s) for s in np.median(seconds, 0)
        )
        print(f"{problem}: cold {cold}, again {warm}; the other, cold {other}")


def whole(options: argparse.Namespace) -> None:
    """The README's two runs and a spectrum of the cube, to their verdicts."""
    for problem in options.wholes:
        for seed in range(options.repeats):
            settings = {"seed": seed} if problem == "command" else {"key": seed, "tolerance": 0.02}
            for name, checkout in ("this", ROOT), ("the other", options.checkout):
                with tempfile.TemporaryDirectory() as cache:
                    cold, warm = (
                        run(checkout, cache, problem, options.data, settings) for _ in range(2)
                    )
                print(
                    f"{problem}, seed {seed}, {name}: cold {cold['process']:.1f} s, again "
                    f"{warm['process']:.1f} s, of which {warm['warmup'] + warm['sampling']:.1f} "
                    "are warm-up and sampling"
                )


def cores(options: argparse.Namespace) -> None:
    for problem in "penguins", "pulses":
        settings = {"sweeps": 2000, "warmup": 300}
        with tempfile.TemporaryDirectory() as cache:
            seconds = [
                [
                    run(ROOT, cache, problem, options.data, settings, on)["sampling"]
                    for on in (0, "0,1")
                ]
                for _ in range(options.repeats)
            ]
        ratios = ", ".join(f"{one / two:.2f}" for one, two in seconds)
        print(f"{problem}: two cores are {ratios} times as quick as one")


def draws(options: argparse.Namespace) -> None:
    """The two run at once, a core each, so that the machine's drift falls on both."""
    for problem in options.problems:
        settings = {"seconds": options.seconds}
        with tempfile.TemporaryDirectory() as cache, ThreadPoolExecutor(2) as pool:
            jobs = [
                pool.submit(run, checkout, cache, problem, options.data, settings, core)
                for core, checkout in enumerate((ROOT, options.checkout))
            ]
            ours, theirs = (job.result() for job in jobs)
        rates = (
            "{} {:,.1f} against {:,.1f}".format(
                name, *(r[name] / r["sampling"] for r in (ours, theirs))
            )
            for name in ("draws", "sweeps")
        )
        print(f"{problem}, a second: {'; '.join(rates)}")


def main() -> None:
    parts = {"start": start, "whole": whole, "cores": cores, "draws": draws}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkout", type=lambda text: Path(text).resolve())
    parser.add_argument("--data", type=lambda text: Path(text).resolve(), required=True)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--wholes", nargs="+", choices=WHOLES, default=WHOLES)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=30, help="of each run for draws")
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    for part in options.parts:
        parts[part](options)


if __name__ == "__main__":
    main()
