"""A few draws from a model's prior, and the model's inner values at them, on the host."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core import noise
from jaxpop.core.compiling import RUN_ONCE, jit
from jaxpop.core.state import Position
from jaxpop.structure.coordinates import Coordinates
from jaxpop.structure.traced import TracedModel

_POSITIONS, _COMPONENTS = 8, 512


class PriorDraws:
    def __init__(self, model: Any, traced: TracedModel) -> None:
        self.traced, self._model, block, k_max = traced, model, traced.block, traced.k_max
        count = max(_POSITIONS, -(-_COMPONENTS // k_max))

        def draw(model: Any) -> Position:
            keys = noise.split(jax.random.key(0), count)
            return jax.vmap(lambda key: model.sample_prior(key, {block: jnp.int32(k_max)}))(keys)

        drawn = jax.device_get(jit(draw, compiler_options=RUN_ONCE)(model))
        components = drawn.blocks[block].components
        self.coordinates = Coordinates.unbounded({s: v.shape[2:] for s, v in components.items()})
        stored = self.coordinates.flat(components, (count, k_max)).swapaxes(0, 1)
        stored = stored.reshape(-1, self.coordinates.size)
        self.stored = stored[np.isfinite(stored).all(axis=1)][:_COMPONENTS]  # [draws, numbers]
        self.ks = np.linspace(2, k_max, _POSITIONS).astype(np.int32).clip(max=k_max)
        few = jax.tree.map(lambda leaf: leaf[:_POSITIONS], drawn)
        self._positions = few.with_block(block, few.blocks[block]._replace(k=self.ks))
        self.position = jax.tree.map(lambda leaf: leaf[0], few)

    def values(self, numbers: Sequence[int]) -> list[np.ndarray]:
        """At each of a few positions, which have `ks` components."""

        def at_each(traced: TracedModel, positions: Position) -> list[Array]:
            return lax.map(partial(traced.values, numbers), positions)

        return self._once(at_each, self._positions)

    def fixed(self, number: int) -> np.ndarray:
        """A value that no site enters."""
        return self._once(lambda traced, at: traced.values([number], at)[0], self.position)

    def of_components(self, numbers: Sequence[int], stored: np.ndarray) -> list[np.ndarray]:
        def of_each(traced: TracedModel, position: Position, stored: Array) -> list[Array]:
            sites = self.coordinates.sites(stored)
            return jax.vmap(lambda own: traced.of_component(numbers, own, position))(sites)

        return self._once(of_each, self.position, stored)

    def shapes_alone(self, numbers: Sequence[int]) -> list[tuple[int, ...]]:
        """Raises `Coupled` unless these can be computed from one component."""
        sites = self.coordinates.sites(self.stored[0])
        found = jax.eval_shape(partial(self.traced.of_component, numbers), sites, self.position)
        return [each.shape for each in found]

    def _once(self, function: Callable[..., Any], *arguments: Any) -> Any:
        def of_model(model: Any, *arguments: Any) -> Any:
            return function(self.traced.on(model), *arguments)

        return jax.device_get(jit(of_model, compiler_options=RUN_ONCE)(self._model, *arguments))

    def numbers_entering(self, values: Sequence[int]) -> tuple[int, ...]:
        """Those of every site that enters `values`."""
        read, sites = self.traced.graph.ancestors(values), self.traced.inputs.blocks
        own = sites[self.traced.block].components
        entering = [
            own[site] in read
            for site, shape in self.coordinates.shapes
            for _ in range(math.prod(shape))
        ]
        return tuple(np.flatnonzero(entering).tolist())
