"""The invariance test of a user's model and move, in one call."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core import noise
from jaxpop.core.compiling import jit
from jaxpop.core.metropolis import Tallies, Tally
from jaxpop.core.model import Model
from jaxpop.core.seeds import Seed, chosen_seed
from jaxpop.core.state import Chain, PyTree, Rung
from jaxpop.errors import InputError
from jaxpop.moves.involutive.jump import Jump
from jaxpop.population.kernel import PopulationKernel, validate
from jaxpop.population.ladder import Ladder
from jaxpop.population.sampler import choose_sampler
from jaxpop.population.schedule import Schedule, moves_in
from jaxpop.running.populations import as_key
from jaxpop.testing.comparison import FALSE_ALARM, compare
from jaxpop.testing.rehearsal import rehearsed
from jaxpop.testing.targets import coldest_within_reach, draw_targets

_AT_ONCE = 500
# With fewer accepted proposals than this, a wrong ratio would leave no trace.
_LEAST_ACCEPTED = 500


@dataclass(frozen=True, repr=False)
class MoveCheck:
    """True if the move passed. It prints as the verdict and its grounds.

    Attributes:
        verdict: "passed", "failed" or "inconclusive".
        report: The grounds, in words.
        scores: Each statistic's drift, in standard errors.
        acceptance: The share of each move's proposals that was accepted.
    """

    verdict: str
    report: str
    scores: dict[str, float] = field(default_factory=dict)
    acceptance: dict[str, float] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        return self.verdict == "passed"

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"{self.verdict.upper()}: {self.report}"


def check_move(
    model: Model,
    move: "Schedule | None" = None,
    key: Seed = None,
    *,
    seed: Seed = None,
    replicates: int = 10_000,
    steps: int = 10,
) -> MoveCheck:
    """Test that a move leaves its target unchanged.

    It draws exact samples from the prior and from the coldest tempered posterior that rejection
    can reach, moves each, and looks for a drift in k, the sites and the densities. A small data
    set lets it reach the posterior itself. A move that learns between rounds first does so, on
    other draws.

    Args:
        model: Any jaxpop model with a proper prior.
        move: A move or a list of them; by default the whole sweep that `sample` runs.
        seed: A whole number or a JAX key; 0 by default.
        key: The seed, by position or under its older name.
        replicates: The exact samples at each of the two temperatures.
        steps: The moves from each.

    Returns:
        A verdict that is true if the move passed, and prints with its grounds.
    """
    key = chosen_seed(seed, key)
    if not isinstance(model, Model):
        raise InputError("check_move takes a jaxpop model first, such as from_numpyro returns.")
    for name, value in ("replicates", replicates), ("steps", steps):
        if not isinstance(value, int) or value < 1:
            raise InputError(f"{name} is {value!r}; give a whole number above 0.")
    if improper := getattr(getattr(model, "source", None), "improper", ()):
        raise InputError(
            f"The check draws from the prior, and that of {improper[0]!r} is improper. Check the "
            "move on a copy of the model with a proper one."
        )
    ladder = Ladder([1, 0])
    moves = choose_sampler(model, ladder, move).moves
    for part in moves_in(moves):
        for each in (part, *getattr(part, "carried", ())):
            model.validate_move(each)
            if isinstance(each, Jump) and (problem := each.round_trip_problem(model)):
                return MoveCheck("failed", problem)
        validate(model, part)

    target_key, move_key = noise.split(as_key(key))
    coldest = coldest_within_reach(model, target_key)
    rungs: Any = ladder.rungs()
    rungs = rungs._replace(inverse_temperature=np.array([coldest, 0.0]))
    # Whole batches, so that the program is compiled once.
    replicates = _AT_ONCE * math.ceil(replicates / _AT_ONCE)
    before, weights = draw_targets(model, rungs, target_key, replicates)
    kernel, learnt = rehearsed(PopulationKernel(model, moves), rungs, target_key)
    after, tallies = jax.device_get(_advance(kernel, rungs, before, move_key, steps, learnt))
    comparison = compare(model, before, after, weights)

    tallies = {label: tally for label, tally in tallies.items() if isinstance(tally, Tally)}
    counts = {label: [int(count.sum()) for count in tally] for label, tally in tallies.items()}
    rates = {label: taken / max(tried, 1) for label, (tried, taken, _) in counts.items()}
    rare = [label for label, (_, taken, _) in counts.items() if taken < _LEAST_ACCEPTED]
    # A sweep that shares out its own effort may rightly have little use for some of its moves.
    seldom = [label for label in rare if label in _own_labels(kernel)]
    if len(seldom) < len(counts):
        rare = [label for label in rare if label not in seldom]
    statistic, score = comparison.worst
    if not comparison.passed:
        verdict = "failed"
        finding = (
            f"the move does not keep its target: {statistic} {'rose' if score > 0 else 'fell'} by "
            f"{abs(score):.1f} standard errors, where chance allows {comparison.limit:.1f}. Check "
            "that each log density, constants included, is that of what its sampler draws."
        )
    elif rare:
        verdict = "inconclusive"
        finding = (
            f"{rare[0]!r} was accepted {counts[rare[0]][1]} times, too few to show a fault. Raise "
            "replicates or steps, or make its proposals smaller."
        )
    else:
        verdict = "passed"
        finding = (
            f"no drift in {len(comparison.scores)} statistics. The largest is {abs(score):.1f} "
            f"standard errors, and a right move exceeds {comparison.limit:.1f} once in "
            f"{1 / FALSE_ALARM:,.0f} checks."
        )
    lines = [
        finding,
        f"{replicates:,} exact draws at inverse temperatures {coldest:.3g} (rung 0) and 0 "
        f"(rung 1), {steps} steps from each.",
        f"Accepted: {', '.join(f'{label} {rate:.1%}' for label, rate in rates.items())}.",
    ]
    if seldom:
        lines.append(f"Too seldom accepted here to be checked: {', '.join(seldom)}.")
    if invalid := sum(count[2] for count in counts.values()):
        lines.append(f"{invalid:,} proposals had a NaN density and were rejected.")
    return MoveCheck(verdict, "\n".join(lines), comparison.scores, rates)


def _own_labels(kernel: PopulationKernel) -> set[str]:
    if (sweep := kernel.reviser) is None:
        return set()
    return set(sweep.labels) - {label for move in sweep.carried for label in move.labels}


@jit
def _advance(
    kernel: PopulationKernel,
    rungs: Rung,
    chains: Chain,
    key: Array,
    steps: Array,
    learnt: dict[str, PyTree],
) -> tuple[Chain, Tallies]:
    def replicate(key: Array, chains: Chain, first_sweep: Array) -> tuple[Chain, Tallies]:
        def sweep(index: Array, carry: tuple) -> tuple:
            state, info = kernel.step(noise.fold_in(key, index), carry[0])
            return state, jax.tree.map(jnp.add, carry[1], info.tallies)

        state = kernel.state_of(chains, rungs)._replace(adapting=jnp.bool_(False))
        tuning = {**state.tuning, **learnt}
        if (reviser := kernel.reviser) is not None:
            name = reviser.memory_name
            tuning[name] = reviser.frozen_for_check(learnt[name], state.tuning[name])
        state = state._replace(sweep=first_sweep, tuning=tuning)
        state, tallies = lax.fori_loop(0, steps, sweep, (state, kernel.empty_info(2).tallies))
        return state.chains, tallies

    keys = noise.split(key, len(chains.log_likelihood))
    # `OneOf` chooses by the sweep's number, so batches that start apart cover every move.
    first_sweeps = steps * (jnp.arange(len(keys), dtype=jnp.int32) // _AT_ONCE)
    return lax.map(lambda row: replicate(*row), (keys, chains, first_sweeps), batch_size=_AT_ONCE)
