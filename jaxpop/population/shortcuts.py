"""The guided sweep's shortcuts: which chains to check them at, and how to do without each."""

from dataclasses import replace

import jax
import numpy as np

from jaxpop.core.model import Model
from jaxpop.core.state import Chain
from jaxpop.moves.guided.kinds import STEP_OVERHEAD, steps_of
from jaxpop.population.state import Mismatch, PopulationState
from jaxpop.structure.audit import differences
from jaxpop.structure.layout import Layout

SUMS = "sums over components"
SUBTRACTION = "subtraction from running sums"
FEWER_SLOTS = "the likelihood on fewer slots"
QUICK_FUNCTIONS = "quick elementary functions"
# Of the cold chains' work so far; and the fewest and the most chains of one check.
_SHARE_OF_WORK, _FEWEST, _MOST = 0.005, 3, 256
_MOST_DRIFTED = 1


def mismatch(
    model: Model, layout: Layout, states: PopulationState, flat: Chain | None
) -> Mismatch | None:
    """At as many chains as cost little beside the run. `flat` is the flat chains, [populations]."""
    if layout.costly or not (layout.additive or layout.widths or layout.quick):
        return None
    chains, heats = states.chains, np.asarray(states.rungs.inverse_temperature, float)
    # Exchanges and the evidence weigh a chain's likelihood at the next colder rung.
    weights = np.maximum(heats, np.hstack([heats[:, :1], heats[:, :-1]]))
    if flat is not None:
        chains = jax.tree.map(lambda rows, row: np.hstack([rows, row[:, None]]), chains, flat)
        heats, weights = (np.hstack([values, values[:, :1]]) for values in (heats, weights))
    chosen = _chosen(layout, heats, int(states.sweep[0]))
    chains, heats, drifted = jax.tree.map(lambda leaf: leaf[chosen], chains), heats[chosen], 0
    for found in differences(model, layout, chains, weights[chosen]):
        # In warm-up the sweep itself watches for drift, which a steep descent always has.
        drifted += found.drift and heats[found.chain] == 1 and not states.adapting[0]
        if found.drift and (drifted <= _MOST_DRIFTED or layout.cancels):
            continue
        suspect = SUMS if layout.additive else FEWER_SLOTS if layout.widths else QUICK_FUNCTIONS
        return Mismatch(
            SUBTRACTION if found.drift else suspect,
            f"a chain held a log-likelihood of {found.held:.7g} where the model gives "
            f"{found.true:.7g}",
        )
    return None


def without(layout: Layout, shortcut: str) -> Layout:
    if shortcut == SUMS:
        blocks = tuple(replace(block, additive=False) for block in layout.blocks)
        return replace(layout, blocks=blocks, baseline=(), cancels=False)
    if shortcut == SUBTRACTION:
        return replace(layout, cancels=True)
    if shortcut == FEWER_SLOTS:
        return replace(layout, widths=())
    # A plate's terms are worked out with the quick functions too.
    return replace(layout, quick=False, plates=())


def _chosen(layout: Layout, heats: np.ndarray, sweeps: int) -> tuple[np.ndarray, ...]:
    """Indices into [populations, chains], others each time, with cold and hot chains in turn."""
    step = STEP_OVERHEAD + min(
        map(layout.arithmetic_of_a_change, layout.blocks), default=layout.arithmetic
    )
    work = sweeps * len(heats) * steps_of(layout) * step
    count = np.clip(
        _SHARE_OF_WORK * work / (layout.arithmetic + 10 * STEP_OVERHEAD), _FEWEST, _MOST
    )
    order = np.random.default_rng(sweeps).permutation(heats.size)
    cold = heats.ravel()[order] == 1
    turns = np.where(cold, np.cumsum(cold) - 0.5, np.cumsum(~cold))
    return np.unravel_index(order[np.argsort(turns)][: int(count)], heats.shape)
