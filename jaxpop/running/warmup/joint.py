"""The modes of the numbers that move together, and where the shared sites lie at each k."""

import jax
import numpy as np
from scipy.special import softmax

from jaxpop.core.model import Model
from jaxpop.moves.guided.shapes import Joint, Modes, Normals
from jaxpop.running.warmup.clustering import Mixture, fit_mixture, moments, unwrapped
from jaxpop.running.warmup.round_draws import RoundDraws
from jaxpop.running.warmup.whole_states import Normal, WholeState
from jaxpop.structure.layout import Layout, Point

Evidence = dict[int, tuple[float, float]]  # by k: the log evidence and its error
_DRAWS_A_NUMBER = 25
_FEWEST_DRAWS, _MOST_DRAWS = 128, 8192
_SCOUTING_SHARE = 0.25  # of the host's budget
_HELD_STARTS, _SCATTERED_STARTS = 64, 448
_MOST_FITTED, _MAIN_SHARE = 1024, 0.25


def is_whole(layout: Layout) -> bool:
    """Whether `Joint` holds every number of a state."""
    joint = Joint.of(layout)
    if not layout.blocks:
        return joint.coordinates.size > 0
    return len(layout.blocks) == 1 and joint.ordered is not None


def whole_modes(
    drawn: RoundDraws, old: Modes | None, chains: Point | None
) -> tuple[Modes, Evidence]:
    """For a model that `is_whole`. The evidence is rough: it serves as weights on k.

    Other modes are looked for at every k, from those known and from `chains` [count] of any heat.
    """
    model, layout, draws, generator = drawn.model, drawn.layout, drawn.draws, drawn.generator
    joint, ks = Joint.of(layout), _ks(model)
    budget = drawn.budget(layout.arithmetic) / len(ks)
    spreads = np.asarray(joint.spreads(model, layout), float)
    middle = np.array(joint.coordinates.bounded) / 2
    example, evidence, found = jax.tree.map(lambda leaf: leaf[0], draws), {}, {}
    smaller = None
    for k in ks:
        state, size = WholeState(model, layout, k, example), joint.live_size(k)
        known = None if old is None else _mixture_at(old, k, size)
        guesses = [] if known is None else [Normal(known.means[0], known.factors[0])]
        if smaller is not None:
            # The last k's numbers, with one more slot at the middle of its prior.
            mean, factor = middle[:size].copy(), np.diag(1e-3 * spreads[:size])
            mean[: len(smaller.mean)], factor[: len(smaller.mean), : len(smaller.mean)] = smaller
            guesses.append(Normal(mean, factor))
        vectors = state.vectors(draws)
        smaller = state.best_normal(vectors, guesses, budget, generator)
        main = smaller or Normal(middle[:size], np.diag(spreads[:size]))
        starts = [vectors[:0] if known is None else known.means[1:]]
        if chains is not None:
            held = generator.permutation(_as_vectors(layout, chains, middle)[:, :size])
            starts += [held[:_HELD_STARTS], _scattered(held, state.coordinates.bounded, generator)]
        scouting = joint.modes, _SCOUTING_SHARE * budget
        found[k] = state.with_other_modes(main, np.vstack(starts), *scouting)
        if layout.blocks and (
            rough := state.log_evidence(found[k], vectors[:0], _FEWEST_DRAWS, generator)
        ):
            evidence[k] = rough
    return _packed(joint, found), evidence


def _as_vectors(layout: Layout, points: Point, middle: np.ndarray) -> np.ndarray:
    """In the working coordinates of `Joint`, with `middle` for the slots that are not live."""
    joint, shared = Joint.of(layout), np.asarray(points.shared, float)
    if joint.ordered is None:
        return joint.coordinates.working(shared)
    ks, rows = points.ks[joint.ordered.name], points.rows[joint.ordered.name]
    working = joint.coordinates.working(np.hstack([shared, rows.reshape(len(ks), -1)]))
    return np.where(np.arange(len(middle)) < joint.live_size(ks[:, None]), working, middle)


def _scattered(
    vectors: np.ndarray, bounded: tuple[bool, ...], generator: np.random.Generator
) -> np.ndarray:
    """Copies with their bounded numbers anywhere, since a frequency or a place has many modes."""
    copies = vectors[generator.integers(len(vectors), size=_SCATTERED_STARTS * any(bounded))]
    return np.where(np.array(bounded, bool), generator.random(copies.shape), copies)


def _packed(joint: Joint, by_row: dict[int, Mixture]) -> Modes:
    """Past a mixture's own numbers, a mean is the middle and a factor the identity."""
    shape = joint.rows, joint.modes
    means = np.tile(np.array(joint.coordinates.bounded) / 2, (*shape, 1))
    factors = np.tile(np.eye(joint.coordinates.size), (*shape, 1, 1))
    log_weights = np.tile(np.where(np.arange(joint.modes), -np.inf, 0), (joint.rows, 1))
    for row, mixture in by_row.items():
        count, size = mixture.means.shape
        means[row, :count, :size], factors[row, :count, :size, :size] = mixture[:2]
        log_weights[row, :count] = np.log(mixture.shares)
    return Modes(Normals.of(means, factors), log_weights)  # type: ignore[arg-type]


def _mixture_at(modes: Modes, row: int, size: int) -> Mixture:
    normals, log_weights = jax.tree.map(lambda leaf: np.asarray(leaf[row], float), modes)
    used = np.isfinite(log_weights)
    shares = softmax(log_weights[used])
    return Mixture(normals.means[used, :size], normals.factors[used, :size, :size], shares)


def evidence_by_k(drawn: RoundDraws, modes: Modes) -> Evidence:
    """Wherever normals cover a whole state: at every k, or at the least k if that is 0 or 1."""
    model, layout, draws, generator = drawn.model, drawn.layout, drawn.draws, drawn.generator
    budget = drawn.budget(layout.arithmetic) / 4
    joint, whole, ks = Joint.of(layout), is_whole(layout), _ks(model)
    if not whole and (len(layout.blocks) != 1 or ks[0] > 1 or joint.coordinates != layout.shared):
        return {}
    example, evidence = jax.tree.map(lambda leaf: leaf[0], draws), {}
    for k in ks if whole else ks[:1]:
        state = WholeState(model, layout, k, example)
        known = _mixture_at(modes, min(k, joint.rows - 1), joint.live_size(k))
        vectors = state.vectors(draws)
        if not whole and k == 1 and len(vectors) < _DRAWS_A_NUMBER * state.coordinates.size:
            continue
        if not whole:
            guesses = [Normal(known.means[0], known.factors[0])] * (k == 0)
            if (normal := state.best_normal(vectors, guesses, budget / 2, generator)) is None:
                continue
            known = normal.alone
        count = int(np.clip(budget / 2 / (len(ks) if whole else 1), _FEWEST_DRAWS, _MOST_DRAWS))
        if found := state.log_evidence(known, vectors, count, generator):
            evidence[k] = found
    return evidence


def _ks(model: Model) -> list[int]:
    table = next(iter(model.log_k_priors.values()), np.zeros(1))
    return np.flatnonzero(np.isfinite(table)).tolist()


def shared_modes(layout: Layout, ks: np.ndarray, shared: np.ndarray) -> Modes:
    """The main normal is each k's own where it has the draws for that. The rest of the shape is
    what all have in common, about each one's centre.
    """
    joint = Joint.of(layout)
    coordinates, size = joint.coordinates, joint.coordinates.size
    points = unwrapped(coordinates.working(shared.astype(float)), coordinates)
    ks, plain = np.minimum(ks, joint.rows - 1), coordinates.unbounded({"": (size,)})
    centres, scales = centres_and_scales(ks, points, joint.rows)
    standard = (points - centres[ks]) / scales[ks]
    pooled, counts = moments(standard, plain)[1], np.bincount(ks, minlength=joint.rows)
    parts = None
    if joint.modes > 2:
        parts = fit_mixture(standard[:: 1 + len(ks) // (_MOST_FITTED + 1)], plain, joint.modes - 1)
    found = {}
    for k, (centre, scale) in enumerate(zip(centres, scales, strict=True)):
        own = counts[k] >= _DRAWS_A_NUMBER * size
        main = moments(points[ks == k], coordinates) if own else (centre, scale[:, None] * pooled)
        mixture = Normal(*main).alone
        if parts is not None and len(parts.shares) > 1:
            mixture = Mixture(
                np.vstack([mixture.means, centre + scale * parts.means]),
                np.vstack([mixture.factors, scale[:, None] * parts.factors]),
                np.append(_MAIN_SHARE, (1 - _MAIN_SHARE) * parts.shares),
            )
        found[k] = mixture._replace(means=coordinates.wrapped(mixture.means))
    return _packed(joint, found)


def centres_and_scales(
    ks: np.ndarray, points: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """[count, numbers] by k, drawn towards those of all the points where k makes no difference."""
    sizes = np.bincount(ks, minlength=count)
    known = np.flatnonzero(sizes >= min(4, sizes.max()))
    # Draws come in runs from the same chain.
    effective = sizes[known, None] / 2
    groups = [points[ks == k] for k in known]
    means, variances = (np.array([f(group, axis=0) for group in groups]) for f in (np.mean, np.var))
    typical = np.median(variances, axis=0) + (1e-6 * np.abs(means).max(axis=0)) ** 2 + 1e-30
    variances = (effective * variances + 8 * typical) / (effective + 8)
    centre, noise = points.mean(axis=0), variances / effective
    signal = np.maximum(np.mean((means - centre) ** 2 - noise, axis=0), 0)
    means = centre + (means - centre) * signal / (signal + noise)

    def everywhere(values: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(np.arange(count), known, column) for column in values.T], axis=1)

    return everywhere(means), np.sqrt(everywhere(variances))
