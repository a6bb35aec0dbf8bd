"""Each rung's own step sizes and lengths, which follow its turns in warm-up."""

import jax.numpy as jnp
import numpy as np

from jaxpop.core.model import Model
from jaxpop.moves.guided.kinds import kinds_of, refits
from jaxpop.moves.guided.proposals.protocol import Scales
from jaxpop.moves.guided.turn import Steps
from jaxpop.structure.coordinates import Coordinates
from jaxpop.structure.layout import Layout

# A step outgrows its prior only where most are still accepted.
_TARGET, _TARGET_IF_WIDE, _MOST_GROWTH = 0.35, 0.7, 0.5
_LENGTH_RATE = 0.03


def _groups(layout: Layout) -> dict[str, Coordinates]:
    shared = {"": layout.shared} if layout.shared.size else {}
    return {**shared, **{block.name: block.coordinates for block in layout.blocks}}


def first_scales(model: Model, layout: Layout) -> Scales:
    steps = {name: jnp.log(group.spreads(model) / 3) for name, group in _groups(layout).items()}
    lengths = {block.name: steps[block.name] for block in layout.blocks if refits(layout, block)}
    return Scales(steps, {name: jnp.zeros_like(step) for name, step in steps.items()}, lengths)


def adapted(scales: Scales, model: Model, layout: Layout, steps: Steps) -> Scales:
    log_steps, tries, log_lengths = {}, {}, {}
    for name, coordinates in _groups(layout).items():
        own = jnp.asarray(np.array([(kind.block or "") == name for kind in kinds_of(layout)]))
        own = own[steps.kind][:, None]
        walked = own & (steps.walked[:, None] == jnp.arange(coordinates.size))
        count = (walked * steps.proposed[:, None]).sum(axis=0)
        is_wide = scales.log_steps[name] > jnp.log(2 * coordinates.spreads(model))
        miss = (walked * steps.accepted[:, None]).sum(axis=0)
        miss -= jnp.where(is_wide, _TARGET_IF_WIDE, _TARGET) * count
        tries[name] = scales.tries[name] + count
        # A step that overshot would take the user's likelihood far outside the prior.
        change = jnp.minimum(miss * 4 * (tries[name] + 4) ** -0.6, _MOST_GROWTH)
        log_steps[name] = scales.log_steps[name] + change
        if name in scales.log_lengths:
            gaps = steps.log_lengths[:, : coordinates.size] - scales.log_lengths[name]
            measured = own & jnp.isfinite(gaps)
            count = measured.sum(axis=0)
            rate = 1 / jnp.maximum(count, jnp.minimum(tries[name].sum(), 1 / _LENGTH_RATE) + 1)
            log_lengths[name] = scales.log_lengths[name] + rate * jnp.where(measured, gaps, 0).sum(
                0
            )
    return Scales(log_steps, tries, log_lengths)
