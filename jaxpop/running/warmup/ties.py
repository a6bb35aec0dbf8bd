"""Whether components are so tied to each other that they should all move at once."""

from functools import partial

import jax
import numpy as np
from jax import Array

from jaxpop.core.compiling import RUN_ONCE, jit
from jaxpop.core.model import Model
from jaxpop.moves.guided.tied import Ridge, roots_of
from jaxpop.running.warmup.round_draws import RoundDraws
from jaxpop.structure.evaluation import as_stored
from jaxpop.structure.layout import Layout, Point

# A walk takes about this many times the steps that it would need, and a tied step costs some fifty.
_TIED = 1000.0


def are_tied(drawn: RoundDraws) -> bool:
    """Whether, in most populations, a number varies far more than it can with the others held."""
    layout, last = drawn.layout, jax.tree.map(lambda leaf: leaf[:, -1], drawn.cold)
    jacobians = np.asarray(_jacobians(layout, drawn.model, as_stored(last)), float)
    jacobians = jacobians[np.isfinite(jacobians).all(axis=(1, 2))]
    precisions = jacobians.swapaxes(1, 2) @ jacobians
    owners = np.arange(precisions.shape[-1]) // layout.blocks[0].coordinates.size
    held = precisions * (owners[:, None] == owners)
    free, alone = (np.linalg.pinv(each).diagonal(0, 1, 2) for each in (precisions, held))
    return bool(2 * (free > _TIED * alone).any(axis=1).sum() > drawn.populations)


@partial(jit, static_argnums=0, compiler_options=RUN_ONCE)
def _jacobians(layout: Layout, model: Model, points: Point) -> Array:
    def of_one(point: Point) -> Array:
        ridge = Ridge(model, layout, point)
        local = ridge.local(ridge.start)
        return ridge.jacobian(local, roots_of(local, 1.0))

    return jax.vmap(of_one)(points)
