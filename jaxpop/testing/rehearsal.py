"""A short warm-up before a check, so that moves are checked with what they learn."""

import jax
import numpy as np
from jax import Array, lax

from jaxpop.core import noise
from jaxpop.core.compiling import jit
from jaxpop.core.state import Position, PyTree, Rung, take
from jaxpop.population.kernel import PopulationKernel
from jaxpop.population.state import CROSSES, PopulationState, Round
from jaxpop.testing.targets import draw_targets

_POPULATIONS, _SWEEPS = 16, 64


def rehearsed(
    kernel: PopulationKernel, rungs: Rung, key: Array
) -> tuple[PopulationKernel, dict[str, PyTree]]:
    """The kernel with every move that warm-up could add, and one population's learnt tunings."""
    kernel, model = kernel.at_stage({CROSSES: True}), kernel.model
    if kernel.reviser is None and not kernel.learners:
        return kernel, {}
    start_key, run_key = noise.split(noise.fold_in(key, 1))
    chains = draw_targets(model, rungs, start_key, _POPULATIONS).chains
    states, draws = jax.device_get(_adapt(kernel, rungs, chains, run_key))
    draws, learnt = jax.tree.map(np.concatenate, draws), {}
    for name, move in kernel.learners.items():
        learnt[name] = jax.tree.map(
            lambda old, new: np.broadcast_to(new, old.shape),
            states.tuning[name],
            move.learn(model, draws),
        )
    if (reviser := kernel.reviser) is not None:
        generator, rates = np.random.default_rng(0), np.full(len(rungs.free) - 1, 0.5)
        finished = Round(_SWEEPS, _SWEEPS, False, rates, 0, generator, {})
        revised = reviser.revise(model, states, finished).states
        learnt[reviser.memory_name] = revised.tuning[reviser.memory_name]
    like = {name: states.tuning[name] for name in learnt}
    return kernel, jax.tree.map(lambda new, old: np.asarray(new[0], old.dtype), learnt, like)


@jit
def _adapt(
    kernel: PopulationKernel, rungs: Rung, chains: PyTree, key: Array
) -> tuple[PopulationState, Position]:
    def sweep(state: PopulationState, key: Array) -> tuple[PopulationState, Position]:
        state = kernel.step(key, state)[0]
        return state, kernel.model.record(take(state.chains.position, 0))

    def run(key: Array, chains: PyTree) -> tuple[PopulationState, Position]:
        return lax.scan(sweep, kernel.state_of(chains, rungs), noise.split(key, _SWEEPS))

    return jax.vmap(run)(noise.split(key, _POPULATIONS), chains)
