"""The five samplers of the comparison, each run several times from starts across k = 1..20."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

import jaxpop
from experiments.gene_expression.clock import CpuClock
from jaxpop import Ladder
from jaxpop.models.mixture.moves.presets import appendix_moves, paper_moves

K_MAX = 20
_LADDERS = {
    "vanilla": Ladder([1]),
    "population": Ladder.paper(),
    "unconstrained": Ladder.paper(constrained=False),
}
_POPULATION_SIZE = len(Ladder.paper())
_TEMPERING_RUNGS = 25
_DEFAULT_RUNS = 16


@dataclass(frozen=True)
class Lengths:
    """The sweeps of one run. The first fifth of them are warm-up."""

    single: int
    population: int
    default: int

    @classmethod
    def for_work(cls, chain_sweeps: int, runs: int) -> "Lengths":
        """Each of the paper's samplers gets `chain_sweeps` in all, and the default one half."""
        single = chain_sweeps // runs
        return cls(single, single // _POPULATION_SIZE, chain_sweeps // (2 * _DEFAULT_RUNS))

    @classmethod
    def paper(cls) -> "Lengths":
        """The paper's sweep mutates one chain, so its million are 40,000 of ours."""
        return cls(250_000, 1_000_000 // _POPULATION_SIZE, 100_000 // _DEFAULT_RUNS)


@dataclass(frozen=True)
class Outcome:
    k: np.ndarray  # [runs, traced sweeps], at inverse temperature 1
    sweeps: int  # of one run, after warm-up
    cpu_seconds: float  # of those sweeps, in all runs
    acceptance: dict[str, float]  # by move, over all chains
    converged: bool
    cold_share: float = 1.0


def run_contenders(
    values: np.ndarray,
    lengths: Lengths,
    runs: int,
    seed: int,
    tempering_gap: float,
    quick: bool,
    paper_schedule: bool = False,
    unconstrained: bool = True,
) -> Iterator[tuple[str, Outcome]]:
    model = jaxpop.mixture_model(values, df=4, k_max=K_MAX)
    rounds = _POPULATION_SIZE if paper_schedule else 1
    alone, together = appendix_moves(values.shape[1]), paper_moves(values.shape[1], rounds)

    def as_one_program(names: list[str], moves: object, length: int) -> dict[str, Outcome]:
        """Shorter ladders are padded to the longest, so each costs an equal share."""
        ladders = {name: _LADDERS[name] for name in names}
        with CpuClock() as clock:
            sweep = jaxpop.sweep_ladders(
                model, ladders, seed, seeds=runs, moves=moves, **_split(length)
            )
        return {name: _outcome(fit, clock, 1 / len(names)) for name, fit in sweep.fits.items()}

    if quick:
        # On one rung the population's moves are never proposed, which leaves the vanilla sampler.
        yield from as_one_program([*_LADDERS], together, lengths.population).items()
    else:
        yield from as_one_program(["vanilla"], alone, lengths.single).items()
        populations = ["population", *["unconstrained"] * unconstrained]
        yield from as_one_program(populations, together, lengths.population).items()

    ladder = 1 - tempering_gap * np.arange(_TEMPERING_RUNGS)
    with CpuClock() as clock:
        single = jaxpop.simulated_tempering(
            model, seed, ladder=ladder, moves=alone, populations=runs, **_split(lengths.single)
        )
    yield "tempering", _outcome(single, clock, cold_share=single.ladder_table()["share"][0])

    with CpuClock() as clock:
        default = jaxpop.fit_mixture(
            values,
            df=4,
            k_max=K_MAX,
            seed=seed,
            populations=_DEFAULT_RUNS,
            **_split(lengths.default),
        )
    yield "default", _outcome(default, clock)


def _split(length: int) -> dict[str, int]:
    return {"warmup": length // 5, "sweeps": length - length // 5}


def _outcome(
    fit: jaxpop.Fit, clock: CpuClock, cost_share: float = 1.0, cold_share: float = 1.0
) -> Outcome:
    if fit.run.interrupted:
        raise KeyboardInterrupt
    acceptance = {
        move: float(tally.accepted.sum() / tally.proposed.sum())
        for move, tally in fit.run.tallies.items()
        if tally.proposed.any()
    }
    cpu_seconds = cost_share * clock.in_last(fit.seconds["sampling"])
    return Outcome(
        fit.k_trace(), fit.run.sweeps, cpu_seconds, acceptance, fit.converged, float(cold_share)
    )
