"""The compiled loop: many populations, a chunk of sweeps at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core import noise
from jaxpop.core.batching import with_row
from jaxpop.core.state import Position, take
from jaxpop.population.kernel import PopulationKernel, SweepInfo
from jaxpop.population.state import PopulationState
from jaxpop.population.tempering import TemperingKernel, TemperingState

# A chunk has fixed room and a traced length, so one program serves warm-up and every length.
MAX_SWEEPS = 1024
MAX_STRETCHES = 32
_FUSED = 8  # the most arrays that XLA joins in the kernel that makes them

Kernel = PopulationKernel | TemperingKernel
State = PopulationState | TemperingState


class Trace(NamedTuple):
    ks: dict[str, Array]  # by block, [..., sweeps, N]
    log_likelihood: Array  # [..., sweeps, N]
    level: Array | None  # [..., sweeps]: the rung that a simulated-tempering chain is on


class ChunkOutput(NamedTuple):
    trace: Trace  # MAX_SWEEPS long; the part past the chunk's length is not meaningful
    draws: Position  # the cold chain after each stretch, leaves [..., MAX_STRETCHES, ...]
    counts: list[Array]  # the sum of the sweeps' `SweepInfo`: see `unpacked`


def run_chunk(
    kernel: Kernel, stretches: Array, key: Array, state: State
) -> tuple[State, ChunkOutput]:
    """Advance one population by `stretches` [MAX_STRETCHES] sweeps, with a draw after each.

    A sweep's key depends on `key` and the sweep's number alone, so how a run is cut into chunks
    changes no draw.
    """
    Carry = tuple[Any, Trace, list[Array]]

    def observe(state: State) -> Trace:
        blocks = state.chains.position.blocks
        ks = {name: block.k.astype(jnp.int16) for name, block in blocks.items()}
        level = state.level.astype(jnp.int16) if isinstance(state, TemperingState) else None
        return Trace(ks, state.chains.log_likelihood.sum(axis=-1), level)

    # Jitted, it is vmapped once however often JAX goes over the two loops around it.
    @jax.jit
    def step(state: Any) -> tuple[State, Trace, list[Array]]:
        state, info = kernel.step(noise.fold_in(key, state.sweep), state)
        return state, observe(state), _packed(info)

    def sweep(index: Array, carry: Carry) -> Carry:
        state, seen, counts = step(carry[0])
        return state, with_row(carry[1], index, seen), jax.tree.map(jnp.add, carry[2], counts)

    def stretch(so_far: tuple[Array, Carry], length: Array) -> tuple[tuple[Array, Carry], Position]:
        start, carry = so_far
        carry = lax.fori_loop(start, start + length, sweep, carry)
        return (start + length, carry), kernel.model.record(take(carry[0].chains.position, 0))

    blank = jax.tree.map(lambda row: jnp.zeros((MAX_SWEEPS, *row.shape), row.dtype), observe(state))
    none = _packed(kernel.empty_info(state.size))
    (_, (state, trace, counts)), draws = lax.scan(
        stretch, (jnp.int32(0), (state, blank, none)), stretches
    )
    return state, ChunkOutput(trace, draws, counts)


def info_shapes(kernel: Kernel, size: int) -> SweepInfo:
    return jax.eval_shape(lambda: kernel.empty_info(size))


def _packed(info: SweepInfo) -> list[Array]:
    """In a few vectors: each array that is summed takes a kernel."""
    leaves = [leaf.ravel() for leaf in jax.tree.leaves(info)]
    return [jnp.concatenate(leaves[at : at + _FUSED]) for at in range(0, len(leaves), _FUSED)]


def unpacked(counts: list[np.ndarray], shapes: SweepInfo) -> SweepInfo:
    """Of `counts` [populations, ...], on the host."""
    leaves, tree = jax.tree.flatten(shapes)
    parts = np.split(np.hstack(counts), np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
    pairs = zip(parts, leaves, strict=True)
    return jax.tree.unflatten(tree, [part.reshape(len(part), *leaf.shape) for part, leaf in pairs])
