"""One chain's turn: many proposals, which all go through one copy of the likelihood."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import compress, groupby
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpop.core import noise
from jaxpop.core.batching import batch_max
from jaxpop.core.metropolis import accept, likelihood_term
from jaxpop.core.model import Model, k_range
from jaxpop.core.state import Chain, PyTree, Rung, select, take
from jaxpop.moves.guided.held import HoldingSums
from jaxpop.moves.guided.kinds import Kind, kinds_of
from jaxpop.moves.guided.proposals.baseline import shifted
from jaxpop.moves.guided.proposals.protocol import (
    UNIFORMS,
    ProposedChange,
    Randomness,
    Scales,
    Setting,
    State,
    proposal,
    widest,
)
from jaxpop.moves.guided.running_sums import new_totals
from jaxpop.moves.guided.shapes import DEGREES_OF_FREEDOM, Joint, ProposalShapes, whole_size
from jaxpop.structure.layout import Layout
from jaxpop.structure.rewriting import quickened
from jaxpop.structure.sums import flat_totals

_STAY = Kind(lambda setting, state, *_: proposal(setting, state, state.point), (), None, "", 0)


class Steps(NamedTuple):
    """What happened at each step of a turn, [steps, ...]."""

    kind: Array
    k: Array  # of the first block, before the step
    k_change: Array  # that it proposed for the first block
    falls: Array  # it proposed to lower some block's k
    log_ratio: Array  # without the prior on k; -inf where the proposal was not allowed
    proposed: Array
    accepted: Array
    invalid: Array
    walked: Array
    log_lengths: Array
    gaps: Array


class _Record(NamedTuple):
    """One step's scalars of `Steps`. They travel as one row, since each array costs a kernel."""

    k: ArrayLike
    k_change: ArrayLike
    falls: ArrayLike
    log_ratio: ArrayLike  # of a turn's first step: how far the log-likelihood had drifted
    proposed: ArrayLike
    accepted: ArrayLike
    invalid: ArrayLike
    walked: ArrayLike

    def row(self, notes: Array) -> Array:
        return jnp.append(jnp.stack([jnp.asarray(value, float) for value in self]), notes)


def _read(rows: Array, pattern: Any) -> tuple[Steps, Array]:
    """The steps after the first, and the drift."""
    scalars, notes = jnp.split(rows, [len(_Record._fields)], axis=1)
    first, rest = _Record(*scalars[0]), dict(zip(_Record._fields, scalars[1:].T, strict=True))
    log_ratio = rest.pop("log_ratio")
    counts = {name: column.astype(jnp.int32) for name, column in rest.items()}
    log_lengths, gaps = jnp.split(notes[1:], 2, axis=1)
    kind = jnp.asarray(pattern[1:])
    steps = Steps(kind, log_ratio=log_ratio, log_lengths=log_lengths, gaps=gaps, **counts)
    return steps, jnp.asarray(first.log_ratio)


def crossings(steps: Steps, size: int) -> Array:
    """[3, size]: at each k, the steps taken, and the jumps accepted to k + 1 and to k - 1."""
    accepted = steps.accepted > 0
    events = [
        jnp.ones_like(accepted),
        accepted & (steps.k_change == 1),
        accepted & (steps.k_change == -1),
    ]
    at = steps.k[:, None] == jnp.arange(size)
    return (jnp.stack(events)[:, :, None] & at).sum(axis=1, dtype=jnp.int32)


def take_turn(
    key: Array,
    chain: Chain,
    model: Model,
    layout: Layout,
    rung: Rung,
    shapes: ProposalShapes,
    scales: Scales,
    pattern: Any,
    present: np.ndarray | None = None,
) -> tuple[Chain, Steps, Array]:
    """The chain after `pattern`, the steps, and how far its log-likelihood had drifted.

    Only the kinds that are `present` are compiled. A step of any other proposes nothing.
    """
    sums = HoldingSums(model, chain.position, layout)
    ranges = {block.name: k_range(model, rung, block.name) for block in layout.blocks}
    setting = Setting(model, layout, sums, rung, shapes, scales, ranges)
    point = layout.point(chain.position)
    clusters = {}
    for block in layout.blocks:
        known, coordinates = shapes.clusters[block.name], block.coordinates
        distances = partial(known.squared_distances, coordinates=coordinates)
        working = coordinates.working(point.rows[block.name])
        clusters[block.name] = jax.vmap(known.nearest)(jax.vmap(distances)(working))
    # Zeros of this chain's own, or vmap would go over the whole loop twice.
    zero = jnp.zeros((), float) * jnp.isnan(chain.log_likelihood[0])
    zeros = jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), sums.zeros)
    outlines = jax.eval_shape(sums.held, chain.position)
    held = [jnp.full(like.shape, zero, like.dtype) for like in outlines]
    state = State(point, clusters, zeros, zero, chain.log_likelihood, held, held)

    # The first step proposes no change, and is always accepted: it makes the sums.
    fixed, kinds = isinstance(pattern, np.ndarray), (*kinds_of(layout), _STAY)
    pattern = (np if fixed else jnp).append(np.int32(len(kinds) - 1), pattern)
    given, seen = (pattern, *_randomness(key, layout, len(pattern))), []
    # A fixed pattern goes run by run, each with one proposal and so with no branch.
    compiled = kinds if present is None else compress(kinds, [*present, True])
    every = list(dict.fromkeys(kind.propose for kind in compiled))
    for branches, run in _runs(kinds, pattern) if fixed else [(every, slice(None))]:
        step: Any = partial(_step, setting, batch_max(shapes.resums), branches)
        state, part = lax.scan(step, state, jax.tree.map(lambda leaf, run=run: leaf[run], given))
        seen.append(part)
    steps, drift = _read(jnp.concatenate(seen), pattern)
    return Chain(layout.position(state.point), state.log_likelihood), steps, drift


def _runs(kinds: tuple[Kind, ...], pattern: np.ndarray) -> Iterator[tuple[list[Callable], slice]]:
    start = 0
    for propose, run in groupby(kinds[index].propose for index in pattern):
        yield [propose], slice(start, start := start + len(list(run)))


def _randomness(key: Array, layout: Layout, steps: int) -> tuple[Randomness, Array]:
    """Each step's for its proposal, and its key for accepting that."""
    own_key, uniform_key, normal_key, stretch_key, accept_key = noise.split(key, 5)
    size = max(2 * widest(layout), Joint.of(layout).coordinates.size, whole_size(layout), 2)
    halves = -jnp.log(noise.uniform(stretch_key, (DEGREES_OF_FREEDOM // 2, steps)))
    random = Randomness(
        noise.split(own_key, steps),
        noise.uniform(uniform_key, (steps, UNIFORMS)),
        noise.normal(normal_key, (steps, size)),
        lax.rsqrt(halves.mean(axis=0)),
    )
    return random, noise.split(accept_key, steps)


def _step(
    setting: Setting,
    resums: Array,
    branches: list[Callable],
    state: State,
    given: tuple[Array, Randomness, Array],
) -> tuple[State, Array]:
    model, layout, (index, random, accept_key) = setting.model, setting.layout, given
    kinds = (*kinds_of(layout), _STAY)
    first = index == len(kinds) - 1
    compiled = jnp.array([kind.propose in branches for kind in kinds])[index]
    proposed: ProposedChange = lax.switch(
        jnp.array(
            [branches.index(kind.propose) if kind.propose in branches else 0 for kind in kinds]
        )[index],
        # JAX vmaps each branch twice, unless it is jitted.
        [jax.jit(partial(branch, setting)) for branch in branches],
        state,
        random,
        jnp.array([kind.variant for kind in kinds], jnp.int32)[index],
    )
    proposed = proposed._replace(possible=proposed.possible & compiled)
    # A likelihood on the host must never see what lies outside the bounds.
    usable = proposed.possible & proposed.allowed
    point = select(usable, proposed.point, state.point)

    totals, subtracted = new_totals(setting, kinds, index, resums, state.totals, point, proposed)
    terms = {"own": proposed.log_ratio}
    if layout.baseline:
        shifts = jnp.array([kind.shifts_baseline for kind in kinds])[index]
        response = setting.shapes.response
        shared, inside, jacobian = shifted(layout, response, point.shared, state.totals, totals)
        point = point._replace(shared=jnp.where(shifts, shared, point.shared))
        terms["baseline"] = jnp.where(shifts, jacobian, 0)
        # A sum that is NaN is left for the likelihood to report.
        inside |= ~shifts | jnp.isnan(flat_totals(totals).sum())
        proposed = proposed._replace(allowed=proposed.allowed & inside)
    position = layout.position(point)
    stale = jnp.array([kind.moves_shared for kind in kinds])[index] | first
    held = _in_place_if(stale, lambda at, _: setting.sums.held(at), position, state.spare)
    if layout.quick:
        log_prior = quickened(model.log_prior)(position)
        log_likelihood = setting.sums.log_likelihood(totals, position, held)
    else:
        log_prior, log_likelihood = model.log_prior(position), model.log_likelihood(position)

    terms["likelihood"] = likelihood_term(
        setting.rung.inverse_temperature, log_likelihood, state.log_likelihood
    )
    terms["prior"] = log_prior - state.log_prior
    # Only the model's own NaN is reported. A hot chain's can come of subtracting a huge component.
    excused = subtracted & (setting.rung.inverse_temperature < 1) & jnp.isnan(terms["likelihood"])
    excused |= jnp.isnan(proposed.log_ratio)
    allowed = proposed.allowed & (log_prior != -jnp.inf) & ~excused
    log_ratio = jnp.where(allowed & proposed.possible, sum(terms.values()), -jnp.inf)
    for name, table in model.log_k_priors.items():
        terms["prior"] += take(table, point.ks[name]) - take(table, state.point.ks[name])
    accepted, tally = accept(accept_key, terms, proposed=proposed.possible, allowed=allowed)

    k_changes = [proposed.point.ks[b.name] - state.point.ks[b.name] for b in layout.blocks]
    record = _Record(
        k=state.point.ks[layout.blocks[0].name] if layout.blocks else 0,
        k_change=k_changes[0] if k_changes else 0,
        falls=sum(k_changes) < 0,
        log_ratio=jnp.where(first, terms["likelihood"], log_ratio),
        walked=proposed.walked,
        **tally._asdict(),
    )
    moves = accepted | first
    new = State(point, proposed.clusters, totals, log_prior, log_likelihood, [], [])
    both = _in_place_if(stale, lambda new, two: (select(new, *two),) * 2, moves, (held, state.held))
    new = select(moves, new, state._replace(held=[], spare=[]))._replace(
        spare=both[0], held=both[1]
    )
    return new, record.row(proposed.notes)


def _in_place_if(needed: Array, update: Callable, given: PyTree, tree: PyTree) -> PyTree:
    """`update(given, tree)`, by a loop of one pass or none: a branch would always copy `tree`."""
    if not jax.tree.leaves(tree):
        return tree

    def once(index: Array, old: PyTree) -> PyTree:
        # XLA would lift whatever does not read the index out of the loop, and always compute it.
        return update(jax.tree.map(lambda x: jnp.where(index, jnp.zeros_like(x), x), given), old)

    return lax.fori_loop(0, needed.astype(jnp.int32), once, tree)
