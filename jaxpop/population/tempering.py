"""Simulated tempering (Section 6.4): one chain, whose rung is part of its state."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpop.core import noise
from jaxpop.core.metropolis import Tallies, Terms, accept, empty_tally, temper
from jaxpop.core.model import Model
from jaxpop.core.state import Chain, PyTree, Rung, put, take
from jaxpop.moves.move import ChainMove
from jaxpop.population.kernel import PopulationKernel, SweepInfo
from jaxpop.population.schedule import OneOf, Repeat, Schedule, frozen
from jaxpop.population.state import PopulationMove, PopulationState, at_rung

_LABELS = "temperature, any", "temperature, second try"
_NO_END, _COLD_END, _HOT_END = range(3)


class TemperingState(NamedTuple):
    chains: Chain  # leaves [1, ...]
    level: Array  # [] the rung that the chain is on
    rungs: Rung  # leaves [rungs]
    tuning: dict[str, PyTree]  # by move; leaves [rungs, ...]
    last_end: Array  # [] the end of the ladder that the chain last touched
    sweep: Array
    adapting: Array

    @property
    def size(self) -> int:
        return self.rungs.free.shape[-1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TemperingKernel:
    """Targets prior × likelihood^ζ × p(ζ): a sweep at the chain's rung, then a change of rung."""

    within: PopulationKernel
    log_pseudo_prior: Array | np.ndarray  # [rungs]: log p(ζ), up to a constant
    adapts: bool = field(metadata={"static": True})  # whether warm-up replaces the pseudo-prior

    @property
    def model(self) -> Model:
        return self.within.model

    @property
    def moves(self) -> Schedule:
        return self.within.moves

    @property
    def learners(self) -> dict[str, ChainMove]:
        return self.within.learners

    @property
    def reviser(self) -> None:
        return None

    def init(self, key: Array, rungs: Rung, spread: ArrayLike | None = None) -> TemperingState:
        level_key, start_key = noise.split(key)
        rungs = jax.tree.map(jnp.asarray, rungs)
        level = noise.below(level_key, len(rungs.free))
        one = self.within.init(start_key, take(rungs, level[None]), spread)
        tuning = take(one.tuning, jnp.zeros(len(rungs.free), jnp.int32))
        last_end = jnp.int32(_NO_END)
        return TemperingState(one.chains, level, rungs, tuning, last_end, one.sweep, one.adapting)

    def step(self, key: Array, state: TemperingState) -> tuple[TemperingState, SweepInfo]:
        within_key, level_key = noise.split(key)
        old = state.level
        one = PopulationState(
            chains=state.chains,
            rungs=take(state.rungs, old[None]),
            tuning=take(state.tuning, old[None]),
            last_end=jnp.zeros(1, jnp.int32),
            sweep=state.sweep,
            adapting=state.adapting,
        )
        one, info = self.within.step(within_key, one)
        level, tallies = change_level(
            level_key,
            old,
            one.chains.log_likelihood.sum(),
            state.rungs.inverse_temperature,
            jnp.asarray(self.log_pseudo_prior),
        )
        at_hot_end = (level == state.size - 1) & (state.last_end == _COLD_END)
        returned = (level == 0) & (state.last_end == _HOT_END)
        state = state._replace(
            chains=one.chains,
            level=level,
            tuning=put(state.tuning, old, take(one.tuning, 0)),
            last_end=jnp.select([level == 0, at_hot_end], [_COLD_END, _HOT_END], state.last_end),
            sweep=one.sweep,
        )
        tallies = {**info.tallies, **tallies}
        by_rung = {label: at_rung(tally, old, state.size) for label, tally in tallies.items()}
        return state, SweepInfo(by_rung, returned.astype(jnp.int32))

    def empty_info(self, size: int) -> SweepInfo:
        info = self.within.empty_info(size)
        own = {label: empty_tally((size,)) for label in _LABELS}
        return info._replace(tallies={**info.tallies, **own})


def tempering_kernel(
    model: Model, log_pseudo_prior: np.ndarray, adapts: bool, moves: "Schedule | None" = None
) -> TemperingKernel:
    """`moves` defaults to the model's own. Those that need a second chain are left out."""
    schedule = frozen([model.default_moves(True) if moves is None else moves])
    weights = np.asarray(log_pseudo_prior, jax.dtypes.canonicalize_dtype(float))
    return TemperingKernel(PopulationKernel(model, _on_one_chain(schedule)), weights, adapts)


def change_level(
    key: Array,
    level: Array,
    log_likelihood: Array,
    inverse_temperatures: Array,
    log_pseudo_prior: Array,
) -> tuple[Array, Tallies]:
    """Try any rung; if that fails, try a neighbour, with the ratio of Green & Mira (2001)."""
    any_key, side_key, bold_key, timid_key = noise.split(key, 4)
    count = len(inverse_temperatures)

    def terms(start: Array, end: Array) -> Terms:
        gap = inverse_temperatures[end] - inverse_temperatures[start]
        return {
            "likelihood": temper(gap, log_likelihood),
            "pseudo-prior": log_pseudo_prior[end] - log_pseudo_prior[start],
        }

    def log_rejection(start: Array, end: Array) -> Array:
        return jnp.log(-jnp.expm1(jnp.minimum(sum(terms(start, end).values()), 0)))

    anywhere = noise.below(any_key, count)
    bold, bold_tally = accept(bold_key, terms(level, anywhere))

    step = jnp.where(noise.uniform(side_key) < 0.5, -1, 1)
    neighbour = jnp.clip(level + step, 0, count - 1)
    second_terms = {
        **terms(level, neighbour),
        "first rejection": log_rejection(neighbour, anywhere) - log_rejection(level, anywhere),
    }
    timid, timid_tally = accept(timid_key, second_terms, proposed=~bold, allowed=neighbour != level)
    level = jnp.select([bold, timid], [anywhere, neighbour], level)
    return level, dict(zip(_LABELS, (bold_tally, timid_tally), strict=True))


def _on_one_chain(schedule: Schedule) -> Schedule:
    if isinstance(schedule, ChainMove):
        return schedule
    if isinstance(schedule, PopulationMove):
        return ()
    if isinstance(schedule, OneOf):
        return OneOf(*map(_on_one_chain, schedule.moves), weights=schedule.weights)
    if isinstance(schedule, Repeat):
        return Repeat(_on_one_chain(schedule.move), schedule.times)
    return tuple(map(_on_one_chain, schedule))
