"""The preconditioner of the Hamiltonian move, learnt from gradients.

It is the matrix A that makes Aᵀ × gradient white. A posterior's covariance would not do: it
measures the distance between modes and between labels, where gradients measure each one's width.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpop.core.model import Model
from jaxpop.core.state import Position, Sites
from jaxpop.moves.coordinates import Numbers, spreads_like

# Shared sites with more numbers than this get a diagonal matrix.
_MOST_DENSE = 24


class Metric(NamedTuple):
    shared: Array  # [numbers, numbers], or its diagonal
    blocks: dict[str, Sites]  # one component's scales, which all slots share
    # Where a density is flat the scales would grow without end; they stop at these.
    widest_shared: Array
    widest_blocks: dict[str, Sites]

    def velocity(self, momentum: Numbers) -> Numbers:
        return self._times(self.shared, momentum)

    def force(self, gradient: Numbers) -> Numbers:
        return self._times(self.shared.T, gradient)

    def _times(self, matrix: Array, numbers: Numbers) -> Numbers:
        flat, unflatten = ravel_pytree(numbers[0])
        flat = (matrix * flat).sum(axis=1) if matrix.ndim == 2 else matrix * flat
        return unflatten(flat), jax.tree.map(jnp.multiply, self.blocks, numbers[1])

    def updated(self, gradient: Numbers, position: Position, rate: Array) -> "Metric":
        """One step towards white forces. However large a gradient is, it at most halves a scale."""
        shared_force, block_forces = jax.tree.map(
            lambda force: jnp.clip(force, -1e6, 1e6), self.force(gradient)
        )

        def rescaled(scales: Array, squares: Array, widest: Array) -> Array:
            excess = (squares - 1) / (1 + rate * squares)
            return jnp.minimum(scales * (1 - rate / 2 * excess), widest)

        force = ravel_pytree(shared_force)[0]
        if self.shared.ndim == 2:
            outer = (self.shared * force).sum(axis=1)[:, None] * force
            shared = self.shared - rate / 2 * (outer - self.shared) / (1 + rate * jnp.sum(force**2))
            widths = jnp.linalg.norm(shared, axis=1)
            shared *= jnp.minimum(1, self.widest_shared / widths)[:, None]
        else:
            shared = rescaled(self.shared, force**2, self.widest_shared)

        blocks = {}
        for name, forces in block_forces.items():
            k = position.blocks[name].k
            squares = {
                site: jnp.where(k > 0, jnp.sum(force**2, axis=0) / jnp.maximum(k, 1), 1)
                for site, force in forces.items()
            }
            blocks[name] = jax.tree.map(
                rescaled, self.blocks[name], squares, self.widest_blocks[name]
            )
        return self._replace(shared=shared, blocks=blocks)


def initial_metric(model: Model, position: Position) -> Metric:
    shared = ravel_pytree(spreads_like(model, position.shared))[0].astype(float)
    blocks = {
        name: spreads_like(model, block.get(jnp.int32(0)))
        for name, block in position.blocks.items()
    }
    # An improper prior has no width to go by.
    room = 3.0 if model.has_proper_prior else 1e6
    widest = jax.tree.map(lambda spread: room * spread, (shared, blocks))
    return Metric(jnp.diag(shared) if 1 < len(shared) <= _MOST_DENSE else shared, blocks, *widest)
