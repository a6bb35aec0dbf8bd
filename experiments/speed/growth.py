"""How the time of a sweep and the memory grow with rows, columns, rungs, k_max and cores.

    python -m experiments.speed.growth [--only NAME ...] [--turns N]

Each case has its own process, and they take turns, so that a machine whose speed drifts treats all
alike. The data are generated clusters, with the prior on k narrowed so that every case has the
same live k.
"""

import argparse
import multiprocessing
import os
import resource
import sys
import time
import warnings
from multiprocessing.connection import Connection
from typing import NamedTuple

import numpy as np

_LEAST_SWEEPS, _TURN_SECONDS = 3, 0.5


class Case(NamedTuple):
    rows: int = 1000
    columns: int = 6
    k_max: int = 20
    rungs: int = 1
    cores: int = 2
    appendix: bool = False  # the moves of Appendix 1 in place of the default's
    # A process on each core, with nothing shared: the most that the machine's cores can give.
    apart: bool = False


POPULATIONS = 16
CASES = {
    "base": Case(),
    "rows-10000": Case(rows=10_000),
    "rows-100000": Case(rows=100_000),
    "columns-2": Case(columns=2),
    "columns-20": Case(columns=20),
    "k_max-40": Case(k_max=40),
    "rungs-8": Case(rungs=8),
    "one-core": Case(cores=1),
    "two-processes": Case(apart=True),
    "appendix": Case(appendix=True),
    "appendix-one-core": Case(appendix=True, cores=1),
}


def warmed_up(case: Case, populations: int):
    """The case's populations after a short run, and the seconds that they took to compile."""
    import jax

    import jaxpop
    from jaxpop.api import sample
    from jaxpop.models.mixture.moves.annealed.proposal import no_templates
    from jaxpop.models.mixture.moves.presets import appendix_moves
    from jaxpop.running.driver import Driver
    from jaxpop.running.populations import as_key
    from jaxpop.running.settings import Settings

    generator = np.random.default_rng(0)
    centres = 2 * generator.normal(size=(10, case.columns))
    values = centres[np.arange(case.rows) % 10] + generator.normal(size=(case.rows, case.columns))
    model = jaxpop.mixture_model(values, df=4, k_max=case.k_max, k_prior={10: 1, 11: 1})
    ladder, subject = jaxpop.Ladder.geometric(case.rungs, 0.5), sample.subject_of(model)
    moves = appendix_moves(case.columns) if case.appendix else None
    kernel = jaxpop.population_kernel(model, ladder, moves)
    settings = Settings(sweeps=1, warmup=10, populations=populations)
    judge = sample.judge_of(jaxpop.Fit, settings)
    driver = Driver(kernel, [ladder], as_key(0), subject, settings, judge)
    seconds = driver.run()[0].seconds["compile"]

    # The annealed jump rests while it has no template. One cluster of the data keeps it busy.
    shift, scale = map(np.asarray, model.units)
    busy = jax.tree.map(np.copy, no_templates(case.columns))
    busy.probability[0], busy.share[0] = 1, 0.05
    busy.inverse_frame[0, 1:] = np.column_stack([(centres[0] - shift) / scale, np.diag(1 / scale)])
    busy.frame[0] = np.tril(np.linalg.inv(busy.inverse_frame[0]))
    driver.populations.use_tunings([dict.fromkeys(kernel.learners, busy)])
    return driver.populations, seconds


def serve(case: Case, cores: list[int], populations: int, pipe: Connection) -> None:
    """Make as many sweeps as each message asks for, until one says 0. Answer with the peak MB."""
    if hasattr(os, "sched_setaffinity"):
        allowed = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [allowed[core % len(allowed)] for core in cores])
    import jax

    from jaxpop.running.chunk import MAX_STRETCHES

    jax.config.update("jax_num_cpu_devices", len(cores))
    warnings.simplefilter("ignore")
    running, seconds = warmed_up(case, populations)
    pipe.send(seconds)
    while sweeps := pipe.recv():
        running.advance(np.pad(np.int32([sweeps]), (0, MAX_STRETCHES - 1)))
        kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        pipe.send(kilobytes / (2**20 if sys.platform == "darwin" else 2**10))


class Runner:
    """The processes of one case."""

    def __init__(self, case: Case) -> None:
        cores = list(range(case.cores))
        shares = [[core] for core in cores] if case.apart else [cores]
        context, self.pipes, self.processes = multiprocessing.get_context("spawn"), [], []
        for share in shares:
            ours, theirs = context.Pipe()
            arguments = case, share, POPULATIONS // len(shares), theirs
            self.processes.append(context.Process(target=serve, args=arguments, daemon=True))
            self.processes[-1].start()
            theirs.close()
            self.pipes.append(ours)
        self.compile_seconds = max(pipe.recv() for pipe in self.pipes)
        self.sweeps = _LEAST_SWEEPS
        self.sweeps = int(np.clip(_TURN_SECONDS / self.turn(), _LEAST_SWEEPS, 1000))

    def turn(self) -> float:
        """The seconds of a sweep."""
        start = time.perf_counter()
        for pipe in self.pipes:
            pipe.send(self.sweeps)
        self.megabytes = sum(pipe.recv() for pipe in self.pipes)
        return (time.perf_counter() - start) / self.sweeps

    def close(self) -> None:
        for pipe, process in zip(self.pipes, self.processes, strict=True):
            pipe.send(0)
            process.join()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--turns", type=int, default=24, help="of each case")
    options = parser.parse_args()
    runners = {name: Runner(CASES[name]) for name in options.only}
    turns = np.array([[each.turn() for each in runners.values()] for _ in range(options.turns)])
    for runner in runners.values():
        runner.close()
    print("| case | ms a sweep | its quartiles | core-µs a chain-sweep | compile s | peak MB |")
    print("|---|---|---|---|---|---|")
    for (name, runner), seconds in zip(runners.items(), turns.T, strict=True):
        case, (low, high) = CASES[name], np.percentile(1e3 * seconds, [25, 75])
        each = 1e6 * seconds.mean() * case.cores / (POPULATIONS * case.rungs)
        print(
            f"| {name} | {1e3 * seconds.mean():,.1f} | {low:,.1f} to {high:,.1f} | {each:,.0f} "
            f"| {runner.compile_seconds:.0f} | {runner.megabytes:,.0f} |"
        )


if __name__ == "__main__":
    main()
