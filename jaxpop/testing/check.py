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
from jaxpop.core.metropolis import Tallies
from jaxpop.core.model import Model
from jaxpop.core.state import Chain, Rung
from jaxpop.errors import InputError
from jaxpop.moves.involutive.jump import Jump
from jaxpop.moves.move import ChainMove
from jaxpop.population.kernel import PopulationKernel
from jaxpop.population.ladder import Ladder
from jaxpop.population.schedule import Schedule, frozen, moves_in
from jaxpop.running.populations import as_key
from jaxpop.testing.comparison import FALSE_ALARM, compare
from jaxpop.testing.targets import coldest_within_reach, draw_targets

_AT_ONCE = 500
# With fewer accepted proposals than this, a wrong ratio would leave no trace.
_LEAST_ACCEPTED = 500


@dataclass(frozen=True, repr=False)
class MoveCheck:
    """True if the move passed. It prints as the verdict and its grounds."""

    verdict: str  # "passed", "failed" or "inconclusive"
    report: str
    scores: dict[str, float] = field(default_factory=dict)  # each statistic's drift, in errors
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
    key: Array | int = 0,
    *,
    replicates: int = 10_000,
    steps: int = 10,
) -> MoveCheck:
    """Test that `move`, or by default the model's whole sweep, leaves its target unchanged.

    It draws `replicates` exact samples from the prior and from the coldest tempered posterior
    that rejection can reach, makes `steps` moves from each, and looks for a drift in k, the
    sites and the densities. A small data set lets it reach the posterior itself.
    """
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
    moves = frozen(model.default_moves(True) if move is None else move)
    for part in moves_in(moves):
        model.validate_move(part)
        if isinstance(part, Jump) and (problem := part.round_trip_problem(model)):
            return MoveCheck("failed", problem)
        if isinstance(part, ChainMove):
            part.validate(model)

    target_key, move_key = noise.split(as_key(key))
    coldest = coldest_within_reach(model, target_key)
    rungs: Any = Ladder([1, 0]).rungs()
    rungs = rungs._replace(inverse_temperature=np.array([coldest, 0.0]))
    # Whole batches, so that the program is compiled once.
    replicates = _AT_ONCE * math.ceil(replicates / _AT_ONCE)
    before, weights = draw_targets(model, rungs, target_key, replicates)
    after, tallies = jax.device_get(
        _advance(PopulationKernel(model, moves), rungs, before, move_key, steps)
    )
    comparison = compare(model, before, after, weights)

    counts = {label: [int(count.sum()) for count in tally] for label, tally in tallies.items()}
    rates = {label: taken / max(tried, 1) for label, (tried, taken, _) in counts.items()}
    rare = [label for label, (_, taken, _) in counts.items() if taken < _LEAST_ACCEPTED]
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
    if invalid := sum(count[2] for count in counts.values()):
        lines.append(f"{invalid:,} proposals had a NaN density and were rejected.")
    return MoveCheck(verdict, "\n".join(lines), comparison.scores, rates)


@jit
def _advance(
    kernel: PopulationKernel, rungs: Rung, chains: Chain, key: Array, steps: Array
) -> tuple[Chain, Tallies]:
    def replicate(key: Array, chains: Chain, first_sweep: Array) -> tuple[Chain, Tallies]:
        def sweep(index: Array, carry: tuple) -> tuple:
            state, info = kernel.step(noise.fold_in(key, index), carry[0])
            return state, jax.tree.map(jnp.add, carry[1], info.tallies)

        state = kernel.state_of(chains, rungs)._replace(adapting=jnp.bool_(False))
        state = state._replace(sweep=first_sweep)
        state, tallies = lax.fori_loop(0, steps, sweep, (state, kernel.empty_info(2).tallies))
        return state.chains, tallies

    keys = noise.split(key, len(chains.log_likelihood))
    # `OneOf` chooses by the sweep's number, so batches that start apart cover every move.
    first_sweeps = steps * (jnp.arange(len(keys), dtype=jnp.int32) // _AT_ONCE)
    return lax.map(lambda row: replicate(*row), (keys, chains, first_sweeps), batch_size=_AT_ONCE)
