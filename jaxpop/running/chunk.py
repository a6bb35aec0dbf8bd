"""The compiled loop: many populations, a chunk of sweeps at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.core import noise
from jaxpop.core.state import Position, take
from jaxpop.population.kernel import PopulationKernel, SweepInfo
from jaxpop.population.state import PopulationState
from jaxpop.population.tempering import TemperingKernel, TemperingState

# A chunk has fixed room and a traced length, so one program serves warm-up and every length.
MAX_SWEEPS = 1024
MAX_STRETCHES = 32

Kernel = PopulationKernel | TemperingKernel
State = PopulationState | TemperingState


class Trace(NamedTuple):
    ks: dict[str, Array]  # by block, [..., sweeps, N]
    log_likelihood: Array  # [..., sweeps, N]
    level: Array | None  # [..., sweeps]: the rung that a simulated-tempering chain is on


class ChunkOutput(NamedTuple):
    trace: Trace  # MAX_SWEEPS long; the part past the chunk's length is not meaningful
    draws: Position  # the cold chain after each stretch, leaves [..., MAX_STRETCHES, ...]
    info: SweepInfo  # summed over the chunk


def run_chunk(
    kernel: Kernel, stretches: Array, key: Array, state: State
) -> tuple[State, ChunkOutput]:
    """Advance one population by `stretches` [MAX_STRETCHES] sweeps, with a draw after each.

    A sweep's key depends on `key` and the sweep's number alone, so how a run is cut into chunks
    changes no draw.
    """
    Carry = tuple[Any, Trace, SweepInfo]

    def observe(state: State) -> Trace:
        blocks = state.chains.position.blocks
        ks = {name: block.k.astype(jnp.int16) for name, block in blocks.items()}
        level = state.level.astype(jnp.int16) if isinstance(state, TemperingState) else None
        return Trace(ks, state.chains.log_likelihood.sum(axis=-1), level)

    def sweep(index: Array, carry: Carry) -> Carry:
        state, trace, total = carry
        state, info = kernel.step(noise.fold_in(key, state.sweep), state)
        trace = jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, index, 0),
            trace,
            observe(state),
        )
        return state, trace, jax.tree.map(jnp.add, total, info)

    def stretch(carry: Carry, span: tuple[Array, Array]) -> tuple[Carry, Position]:
        carry = lax.fori_loop(*span, sweep, carry)
        return carry, kernel.model.record(take(carry[0].chains.position, 0))

    ends = jnp.cumsum(stretches)
    blank = jax.tree.map(lambda row: jnp.zeros((MAX_SWEEPS, *row.shape), row.dtype), observe(state))
    (state, trace, total), draws = lax.scan(
        stretch, (state, blank, kernel.empty_info(state.size)), (ends - stretches, ends)
    )
    return state, ChunkOutput(trace, draws, total)
