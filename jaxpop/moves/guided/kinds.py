"""Which proposals a model gets, what each costs, and the order that a turn makes them in."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from jaxpop.moves.birth_death import move_label
from jaxpop.moves.gradients.hamiltonian import HamiltonianMove
from jaxpop.moves.guided import tied
from jaxpop.moves.guided.proposals import births, refit, walks
from jaxpop.moves.guided.proposals.protocol import ProposedChange
from jaxpop.moves.guided.proposals.whole import whole_step
from jaxpop.moves.guided.shapes import WHOLE_NORMALS, Joint, whole_size, whole_slots
from jaxpop.moves.move import ChainMove
from jaxpop.moves.plate_walk import PlateWalk
from jaxpop.moves.several_births import SeveralBirths
from jaxpop.moves.split_merge import SplitMerge
from jaxpop.structure.layout import BlockLayout, Layout

CYCLE = 8  # turns, after which a chain's pattern of kinds repeats
# The bookkeeping of one step costs as much as computing this many numbers.
STEP_OVERHEAD = 20_000
_MANY_SHARED, _MANY_ORDERED = 6, 12  # numbers
WIDE = 100  # slots, from which a block may gain or lose several components at a time
_LEAPFROG_STEPS = 8


class Kind(NamedTuple):
    """Kinds that share `propose` share its compiled code, and differ by `variant`."""

    propose: Callable[..., ProposedChange]
    labels: tuple[str, ...]  # one, or one for each direction
    block: str | None
    family: str  # kinds that compete for the same share of the time
    share: float  # within the family, before anything is measured
    variant: int = 0
    changed: int = 0  # how many components enter or leave the sums
    moves_shared: bool = False
    cost: float = 1.0  # in steps of a walk
    floor: float = 1.0  # on the share that it keeps however seldom it is accepted
    learnt: bool = False  # of no use until warm-up has learnt its shapes
    keeps_clusters: bool = False  # leaves `State.clusters` true
    shifts_baseline: bool = False  # only a proposal that never reads the shared sites may


class Extra(NamedTuple):
    """A move with its own evaluations, which ends a turn."""

    move: ChainMove
    family: str
    cost: float
    rate: float | None = None  # tries in a turn, where warm-up does not choose them
    share: float = 1.0  # as in `Kind`
    quick: bool = True  # whether it sees the likelihood with quick elementary functions
    if_tied: bool = False  # left out until warm-up finds the components tied

    @property
    def first_rate(self) -> float:
        """Its tries in a turn, before anything is measured."""
        return min(8 / self.cost, 3) if self.rate is None else self.rate


@cache
def kinds_of(layout: Layout) -> tuple[Kind, ...]:
    kinds = [kind for block in layout.blocks for kind in _block_kinds(layout, block)]
    if layout.shared.size:
        walk = partial(walks.walk, None)
        shared = Kind(walk, ("shared walk",), None, "shared", share=1, moves_shared=True)
        kinds.append(shared._replace(keeps_clusters=True))
    joint = Joint.of(layout)
    if joint.coordinates.size:
        name = None if joint.ordered is None else joint.ordered.name
        family = "shared" if name is None else f"walks of {name}"
        step = Kind(walks.joint_step, ("joint walk",), name, family, 2, moves_shared=True)
        kinds.append(step._replace(learnt=True, keeps_clusters=name is None))
        if name is not None:
            labels, family = _labels(name, "joint birth", "joint death"), f"jumps of {name}"
            kinds.append(step._replace(labels=labels, family=family, variant=1, learnt=True))
    kinds += _whole_kinds(layout) if whole_slots(layout) else []
    return tuple(kinds)


def _labels(block: str, *names: str) -> tuple[str, ...]:
    return tuple(move_label(name, block) for name in names)


def _block_kinds(layout: Layout, block: BlockLayout) -> list[Kind]:
    name = block.name

    def kind(propose: Callable, *names: str, share: float, changed: int, **rest: object) -> Kind:
        family = f"{'jumps' if len(names) > 1 else 'walks'} of {name}"
        found = Kind(propose, _labels(name, *names), name, family, share, changed=changed)
        return found._replace(**rest)  # type: ignore[arg-type]

    guided = partial(kind, learnt=True, keeps_clusters=True)
    learnt = partial(births.learnt_birth, block)
    alone = partial(guided, changed=2, shifts_baseline=block.additive)
    kinds = [
        kind(
            partial(walks.walk, block), "walk", share=1, changed=2, shifts_baseline=block.additive
        ),
        kind(partial(births.prior_birth, block), "birth", "death", share=1, changed=1),
        alone(partial(walks.local_walk, block), "local walk", share=2),
        alone(learnt, "replacement", share=0.7, variant=births.REPLACES),
        alone(learnt, "learnt birth", "learnt death", share=1.5, changed=1, variant=births.JUMPS),
    ]
    if layout.shared.size and block == layout.blocks[0]:
        labels = "birth with shared sites", "death with shared sites"
        variant = births.JUMPS_WITH_SHARED
        kinds.append(
            guided(learnt, *labels, share=1, changed=1, variant=variant, moves_shared=True)
        )
    if refits(layout, block):
        cost = 3 + refit.ITERATIONS * (1.0 + block.coordinates.size)
        fitted = partial(kind, partial(refit.refit, block), changed=4, cost=cost)
        # A component that is held as two has no other way out, which makes this the slowest change.
        split = fitted("split", "merge", share=1.5, variant=1, floor=8)
        kinds += [fitted("pair walk", share=0.5, floor=2), split]
    return kinds


def _whole_kinds(layout: Layout) -> list[Kind]:
    block, share, cost, floor = layout.blocks[0], 4.0, 1.0, 8 if layout.costly else 1
    if not layout.costly:
        whole = layout.arithmetic * (whole_slots(layout) / block.k_max if block.additive else 1)
        step = STEP_OVERHEAD + layout.arithmetic_of_a_change(block)
        share, cost = (
            2,
            (STEP_OVERHEAD + whole + 8 * WHOLE_NORMALS * whole_size(layout) ** 2) / step,
        )
    return [
        Kind(
            whole_step, _labels(block.name, label), block.name, f"{family} of {block.name}", share
        )._replace(variant=variant, moves_shared=True, cost=cost, learnt=True, floor=floor)
        for label, family, variant in (("whole jump", "jumps", 1), ("whole walk", "walks", 0))
    ]


def refits(layout: Layout, block: BlockLayout) -> bool:
    small = block.coordinates.size <= refit.MOST_NUMBERS
    return block.additive and layout.differentiable and small and block.k_max > 1


@cache
def extras_of(layout: Layout) -> tuple[Extra, ...]:
    extras = [
        Extra(SplitMerge(block.name), f"jumps of {block.name}", 1.5)
        for block in layout.blocks
        if block.k_max > 1 and block.exchangeable and not refits(layout, block)
    ]
    extras += [
        Extra(
            SeveralBirths(block.name), f"jumps of {block.name}", _whole_cost(layout, block), share=8
        )
        for block in layout.blocks
        if block.k_max >= WIDE and block.exchangeable and not layout.costly
    ]
    shares = {site: math.sqrt(math.prod(shape)) for site, shape in layout.shared.shapes}
    # Its terms are worked out twice, and then the whole likelihood.
    cost = 2 * max((_whole_cost(layout, block) for block in layout.blocks), default=1.5)
    extras += [Extra(PlateWalk(site), "shared", cost, share=shares[site]) for site in layout.plates]
    extras += _gradient_moves(layout) if layout.has_gradient and not layout.costly else []
    if tied.can_be_tied(layout):
        # Each iteration differentiates every component, and solves for them all.
        each = _whole_cost(layout, layout.blocks[0]) * (1 + layout.blocks[0].coordinates.size) / 2
        extras.append(
            Extra(tied.TiedSteps(layout), "tied", 2 * tied.ITERATIONS * each, if_tied=True)
        )
    return tuple(extras)


def _gradient_moves(layout: Layout) -> list[Extra]:
    joint, loose = Joint.of(layout), [block for block in layout.blocks if not block.additive]
    if joint.ordered in loose and joint.coordinates.size > _MANY_ORDERED:
        # Such slots can often stand in for each other, as factors do, along long curved ridges.
        steps = 2 * _LEAPFROG_STEPS
        return [Extra(HamiltonianMove(steps), "ridges", steps * _whole_cost(layout, joint.ordered))]
    # Sums make single components cheap, and a small vector's own normal does as well as gradients.
    coupled = bool(loose) and joint.ordered is None
    if loose and tuple(loose) == layout.blocks[:1] and whole_slots(layout) == loose[0].k_max:
        coupled = False
    if not coupled and layout.shared.size <= _MANY_SHARED:
        return []
    # A gradient through padded arrays costs about three whole likelihoods.
    whole = max((block.k_max / 2 for block in layout.blocks if block.additive), default=1)
    return [Extra(HamiltonianMove(_LEAPFROG_STEPS), "all", 3 * _LEAPFROG_STEPS * whole)]


def _whole_cost(layout: Layout, block: BlockLayout) -> float:
    step = STEP_OVERHEAD + layout.arithmetic_of_a_change(block)
    return 1.5 * (STEP_OVERHEAD + layout.arithmetic) / step


def labels_of(layout: Layout) -> tuple[str, ...]:
    movers = [*kinds_of(layout), *(extra.move for extra in extras_of(layout))]
    return tuple(label for mover in movers for label in mover.labels)  # type: ignore[attr-defined]


def steps_of(layout: Layout) -> int:
    """Of a turn, after the first, which only adds up the sums."""
    if not layout.blocks:
        return 8
    return len(layout.blocks) * (64 if layout.additive else 24 if layout.costly else 40)


def patterns_of(kinds: tuple[Kind, ...], weights: np.ndarray, steps: int) -> np.ndarray:
    """[CYCLE, steps]: kinds in proportion to `weights`, evenly mixed, and each at least once.

    In a turn, those that keep the components' clusters true come first, since only they read them.
    """
    counts = _shared_out(weights, CYCLE * steps)
    places = np.concatenate([(np.arange(count) + 0.5) / max(count, 1) for count in counts])
    turns = np.repeat(np.arange(len(kinds)), counts)[np.argsort(places, kind="stable")]
    turns, late = turns.reshape(CYCLE, steps), np.array([not kind.keeps_clusters for kind in kinds])
    return np.take_along_axis(turns, np.argsort(late[turns], kind="stable"), 1).astype(np.int32)


def fixed_pattern(
    kinds: tuple[Kind, ...], steps: int, present: np.ndarray | bool = True
) -> np.ndarray:
    """[steps], for the GPU's form: the kinds of each proposal in one run, so that none branches."""
    counts = _shared_out(np.array([kind.share / kind.cost for kind in kinds]) * present, steps)
    proposals = [kind.propose for kind in kinds]
    places = [(not kind.keeps_clusters, proposals.index(kind.propose)) for kind in kinds]
    order = sorted(range(len(kinds)), key=places.__getitem__)
    return np.repeat(order, counts[order]).astype(np.int32)


def _shared_out(weights: np.ndarray, total: int) -> np.ndarray:
    counts = (weights > 0).astype(int)
    for _ in range(total - counts.sum()):
        counts[np.argmax(weights / weights.sum() * total - counts)] += 1
    return counts
