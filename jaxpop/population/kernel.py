"""The population sampler as a pure kernel: `step(key, state) -> (state, info)`."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpop.core import noise
from jaxpop.core.batching import batch_max, over_chains
from jaxpop.core.metropolis import Tallies, empty_tally
from jaxpop.core.model import Model, evaluate, k_range, leading_k, rung_allows
from jaxpop.core.state import Chain, Position, PyTree, Rung
from jaxpop.errors import InputError
from jaxpop.moves.move import ChainMove
from jaxpop.population import exchange
from jaxpop.population.ladder import Ladder
from jaxpop.population.sampler import choose_sampler
from jaxpop.population.schedule import OneOf, Repeat, Schedule, frozen, moves_in, run_schedule
from jaxpop.population.state import PopulationMove, PopulationState

START_ATTEMPTS = 1000
_NO_END, _COLD_END, _HOT_END = range(3)
_EXCHANGES = (
    exchange.AdjacentExchange,
    exchange.EvenOddExchange,
    exchange.DelayedRejectionExchange,
    exchange.ConstrainedExchange,
)


class SweepInfo(NamedTuple):
    tallies: Tallies  # by move, with arrays [N]
    round_trips: Array  # [] states that came back to the cold end from the hot one


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PopulationKernel:
    """One sweep of `moves` over a population. Build it with `population_kernel`."""

    model: Model
    moves: Schedule = field(metadata={"static": True})

    def init(
        self, key: Array, ladder: Ladder | Rung, spread: ArrayLike | None = None
    ) -> PopulationState:
        """A population in warm-up; set `adapting` to False with `_replace` to end that.

        Every chain starts `spread` (0 to 1) of the way along its range of k; by default each
        starts at a uniform k of its own.
        """
        rungs = jax.tree.map(jnp.asarray, ladder.rungs() if isinstance(ladder, Ladder) else ladder)
        keys = noise.split(key, len(rungs.free))
        return self.state_of(over_chains(partial(self._start, spread=spread), keys, rungs), rungs)

    def state_of(self, chains: Chain, rungs: Rung) -> PopulationState:
        """A population in warm-up that holds the given chains."""
        tuning = jax.vmap(self._initial_tuning)(chains.position)
        for move in self._population_moves:
            if (own := move.initial_tuning(self.model, chains)) is not None:
                tuning[move.memory_name] = own
        return PopulationState(
            chains=chains,
            rungs=rungs,
            tuning=tuning,
            last_end=jnp.full(len(rungs.free), _NO_END, jnp.int32),
            sweep=jnp.int32(0),
            adapting=jnp.bool_(True),
        )

    def step(self, key: Array, state: PopulationState) -> tuple[PopulationState, SweepInfo]:
        shared_key = noise.fold_in(jax.random.key(0), batch_max(state.sweep))
        state, tallies = run_schedule(
            self.moves, self.model, key, shared_key, (state, self.empty_info(state.size).tallies)
        )
        last_end, round_trips = _visit_ends(state)
        state = state._replace(last_end=last_end, sweep=state.sweep + 1)
        return state, SweepInfo(tallies, round_trips)

    def empty_info(self, size: int) -> SweepInfo:
        labels = [label for move in moves_in(self.moves) for label in move.labels]
        tallies: dict[str, Any] = {label: empty_tally((size,)) for label in labels}
        for move in self._population_moves:
            shapes = move.counters(self.model)
            tallies |= {name: jnp.zeros(shape, jnp.int32) for name, shape in shapes.items()}
        return SweepInfo(tallies, jnp.int32(0))

    @property
    def reviser(self) -> PopulationMove | None:
        """The move, if any, that revises the populations between rounds of warm-up."""
        return next((move for move in self._population_moves if move.revises), None)

    @property
    def auditors(self) -> dict[str, PopulationMove]:
        """The moves that take shortcuts and can check them, by name."""
        return {move.memory_name: move for move in self._population_moves if move.audits}

    def without(self, auditor: str, shortcut: str) -> "PopulationKernel":
        old = self.auditors[auditor]
        new = frozen(old.without(shortcut, self.model))
        return PopulationKernel(self.model, _replaced(self.moves, old, new))

    def at_stage(self, findings: dict[str, Any]) -> "PopulationKernel":
        if (old := self.reviser) is None:
            return self
        return PopulationKernel(self.model, _replaced(self.moves, old, old.at_stage(findings)))

    @property
    def _population_moves(self) -> list[PopulationMove]:
        return [move for move in moves_in(self.moves) if isinstance(move, PopulationMove)]

    @property
    def learners(self) -> dict[str, ChainMove]:
        """The moves that learn from the draws of all populations, by the name of their tuning."""
        moves = (move for move in moves_in(self.moves) if isinstance(move, ChainMove))
        return {move.labels[0]: move for move in moves if move.learns}

    def _initial_tuning(self, position: Position) -> dict[str, PyTree]:
        tunings = {}
        owners: dict[str, object] = {}
        for move in moves_in(self.moves):
            tuning = (
                move.initial_tuning(self.model, position) if isinstance(move, ChainMove) else None
            )
            if tuning is not None:
                name = move.labels[0]
                if owners.setdefault(name, move) != move:
                    raise InputError(f"Two different moves are named {name!r}. Rename one.")
                tunings[name] = tuning
        return tunings

    def _start(self, key: Array, rung: Rung, spread: ArrayLike | None) -> Chain:
        model = self.model

        @jax.jit
        def attempt(attempts: Array) -> tuple[Array, Chain, Array]:
            k_key, position_key = noise.split(noise.fold_in(key, attempts))
            fractions = noise.uniform(k_key, (len(model.log_k_priors),))
            if spread is not None:
                # The k asked for may have no finite density at all: give it up after a while.
                fractions = jnp.where(attempts < START_ATTEMPTS // 10, spread, fractions)
            ks = {}
            for name, fraction in zip(model.log_k_priors, fractions, strict=True):
                low, high = k_range(model, rung, name)
                ks[name] = jnp.minimum(low + (fraction * (high - low + 1)).astype(jnp.int32), high)
            chain = evaluate(model, model.initial_position(position_key, ks))
            usable = is_finite(model, chain) & rung_allows(rung, leading_k(model, chain.position))
            return attempts + 1, chain, usable

        shapes = jax.eval_shape(attempt, jnp.int32(0))
        return lax.while_loop(
            lambda carry: ~carry[2] & (carry[0] < START_ATTEMPTS),
            lambda carry: attempt(carry[0]),
            jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes),
        )[1]


def population_kernel(
    model: Model, ladder: Ladder, moves: "Schedule | None" = None
) -> PopulationKernel:
    """The kernel for `model` on ladders like `ladder`.

    Args:
        model: Any jaxpop model.
        ladder: It decides which exchanges are needed, and whether the moves are for tempering.
        moves: By default the model's own. Unless they include one of jaxpop's exchanges, those
            that the ladder needs are added.

    Returns:
        A pytree with `init(key, ladder)` and `step(key, state)`, both pure JAX.
    """
    ladder.check_ranges(next(map(jax.device_get, model.log_k_priors.values()), None))
    schedule = [choose_sampler(model, ladder, moves, with_host=False).moves]
    for move in moves_in(frozen(schedule)):
        validate(model, move)
    if not any(isinstance(move, _EXCHANGES) for move in moves_in(frozen(schedule))):
        if len(ladder.inverse_temperatures) > 1:
            schedule.append(exchange.EvenOddExchange())
        if ladder.constrained:
            schedule.append(exchange.ConstrainedExchange())
    return PopulationKernel(model, frozen(schedule))


def validate(model: Model, move: ChainMove | PopulationMove) -> None:
    model.validate_move(move)
    if isinstance(move, ChainMove):
        move.validate(model)
    else:
        for carried in move.carried:
            validate(model, carried)


def is_finite(model: Model, chain: Chain) -> Array:
    return jnp.isfinite(chain.log_likelihood.sum() + model.log_prior(chain.position))


def _replaced(schedule: Schedule, old: PopulationMove, new: Schedule) -> Schedule:
    if isinstance(schedule, ChainMove | PopulationMove):
        return new if schedule == old else schedule
    if isinstance(schedule, Repeat):
        return Repeat(_replaced(schedule.move, old, new), schedule.times)
    if isinstance(schedule, OneOf):
        return OneOf(*(_replaced(m, old, new) for m in schedule.moves), weights=schedule.weights)
    return tuple(_replaced(part, old, new) for part in schedule)


def _visit_ends(state: PopulationState) -> tuple[Array, Array]:
    index = jnp.arange(state.size)
    hottest = state.rungs.free.sum() - 1
    returned = (state.last_end[0] == _HOT_END).astype(jnp.int32)
    last_end = jnp.where(
        (index == hottest) & (state.last_end == _COLD_END), _HOT_END, state.last_end
    )
    return jnp.where(index == 0, _COLD_END, last_end), returned
