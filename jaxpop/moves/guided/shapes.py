"""What warm-up learns, in the form that proposals use. All of it is in working coordinates."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import log_softmax

from jaxpop.core.model import Model
from jaxpop.structure.coordinates import Coordinates
from jaxpop.structure.layout import BlockLayout, Layout

DEGREES_OF_FREEDOM = 10
WHOLE_NORMALS, _MOST_WHOLE_NUMBERS = 5, 24
_MOST_JOINT_NUMBERS, _MOST_ORDERED_NUMBERS = 160, 64
_MOST_ENTRIES, _MOST_CLUSTERS = 2**18, 2**9
_MOST_MODES, _NUMBERS_IN_MODES = 8, 96


class Normals(NamedTuple):
    """Normal distributions with covariances factor × factorᵀ. A whitener is a factor's inverse."""

    means: Array  # [count, numbers]
    factors: Array  # [count, numbers, numbers]
    whiteners: Array
    log_heights: Array  # [count]: log |det whitener|

    @classmethod
    def of(cls, means: np.ndarray, factors: np.ndarray) -> "Normals":
        log_heights = -np.linalg.slogdet(factors)[1]
        return cls(means, factors, np.linalg.inv(factors), log_heights)  # type: ignore[arg-type]

    @classmethod
    def wide(cls, count: int, coordinates: Coordinates, spreads: Array) -> "Normals":
        def repeated(value: Array) -> Array:
            return jnp.broadcast_to(value, (count, *jnp.shape(value)))

        middle = jnp.asarray(np.array(coordinates.bounded, bool) / 2, float)
        parts = middle, jnp.diag(spreads), jnp.diag(1 / spreads), -jnp.log(spreads).sum()
        return cls(*map(repeated, parts))


class Clusters(NamedTuple):
    """Where a block's components are found, whatever their slots, and each place's shape.

    Row k of a weight is for the jump between k and k + 1.
    """

    normals: Normals
    log_shares: Array  # [clusters]
    log_births: Array  # [k_max, clusters], normalised
    birth_thresholds: Array  # [k_max, clusters]: the weights' running sum
    log_deaths: Array  # [k_max, clusters]: of a component in that cluster

    def squared_distances(self, working: Array, coordinates: Coordinates) -> Array:
        """[clusters], with the clusters as the last axis throughout, which XLA vectorises."""
        gaps = coordinates.shortest(working - self.normals.means).T
        whiteners = self.normals.whiteners.transpose(1, 2, 0)
        if coordinates.size > 8:
            return ((whiteners * gaps).sum(axis=1) ** 2).sum(axis=0)
        # Whiteners are lower triangular.
        rows = (sum(whiteners[i, j] * gaps[j] for j in range(i + 1)) for i in range(len(gaps)))
        return jnp.asarray(sum(row**2 for row in rows))

    def nearest(self, squared_distances: Array) -> Array:
        scores = self.log_shares + self.normals.log_heights - squared_distances / 2
        # Each score carries its index in its last bits: XLA's argmax is scalar, and its max is not.
        bits = lax.bitcast_convert_type(jnp.fmax(scores.astype(jnp.float32), -1e30), jnp.int32)
        marked = bits & -_MOST_CLUSTERS | jnp.arange(len(scores), dtype=jnp.int32)
        best = lax.bitcast_convert_type(marked, jnp.float32).max()
        return lax.bitcast_convert_type(best, jnp.int32) & (_MOST_CLUSTERS - 1)

    def log_birth_density(self, squared_distances: Array, k: Array) -> Array:
        """Of the mixture of t distributions that a birth from k draws from."""
        half, size = DEGREES_OF_FREEDOM // 2, self.normals.means.shape[-1]
        constant = math.lgamma(half + size / 2) - math.lgamma(half)
        constant -= size / 2 * np.log(DEGREES_OF_FREEDOM * np.pi)
        tails = (half + size / 2) * jnp.log(1 + squared_distances / DEGREES_OF_FREEDOM)
        scores = self.log_births[k] + self.normals.log_heights - tails
        return constant + (top := scores.max()) + jnp.log(jnp.exp(scores - top).sum())


class WholeStates(NamedTuple):
    """Normals of the shared sites and the first block's sorted components, in stored coordinates.

    Leaves are [k, WHOLE_NORMALS, ...]. Past a normal's live numbers, its mean is 0 and its factor
    the identity.
    """

    normals: Normals
    log_weights: Array  # -inf for a normal that is not used
    sorted_by: Array  # []: which of a component's numbers

    @classmethod
    def unused(cls, layout: Layout) -> "WholeStates":
        """With NumPy leaves."""
        shape, size = (whole_slots(layout) + 1, WHOLE_NORMALS), whole_size(layout)
        normals = Normals.of(np.zeros((*shape, size)), np.tile(np.eye(size), (*shape, 1, 1)))
        return cls(normals, np.full(shape, -np.inf), np.int32(0))  # type: ignore[arg-type]


class Modes(NamedTuple):
    """A mixture in each row, whose first normal is the main one. Leaves are [rows, modes, ...]."""

    normals: Normals
    log_weights: Array  # -inf for a normal that is not used

    @classmethod
    def wide(cls, joint: "Joint", spreads: Array) -> "Modes":
        shape = joint.rows, joint.modes
        normals = Normals.wide(math.prod(shape), joint.coordinates, spreads)
        log_weights = jnp.broadcast_to(jnp.where(jnp.arange(joint.modes), -jnp.inf, 0.0), shape)
        return cls(Normals(*(x.reshape(*shape, *x.shape[1:]) for x in normals)), log_weights)

    def log_shares(self, working: Array, live: Array, coordinates: Coordinates) -> Array:
        """[modes], of one row: how likely each is to have drawn the `live` numbers."""
        gaps = jnp.where(live, coordinates.shortest(working - self.normals.means), 0)
        white = (self.normals.whiteners * gaps[:, None]).sum(axis=2)
        squares = jnp.fmin((white**2).sum(axis=1), 1e30)
        return log_softmax(self.log_weights + self.normals.log_heights - squares / 2)


class ProposalShapes(NamedTuple):
    clusters: dict[str, Clusters]
    joint: Modes  # of the vector of `Joint`, at each k of the first block or at all alike
    # Where the stored shared sites lie at each k of the first block: [k_max + 1, numbers].
    shared_means: Array
    shared_scales: Array
    gaps: dict[str, Array]  # by block, [2, numbers]: the mean and deviation of a split's gap
    response: Array  # [baseline, numbers in the sums]: see `baseline`
    # The first of each pair is for the ladder's chains, and the second for the flat chain.
    patterns: Array  # [2, turns, steps]: the kind of proposal at each step
    rates: Array  # [2, extra moves]: the tries of each in a turn
    resums: Array  # []: every step adds up its sums afresh
    whole: WholeStates | None = None


class Joint(NamedTuple):
    """The numbers that move together: the shared sites, and the slots of an ordered first block."""

    coordinates: Coordinates
    ordered: BlockLayout | None
    rows: int  # of its normals: one for each k, or one for all

    @classmethod
    def of(cls, layout: Layout) -> "Joint":
        first, coordinates = next(iter(layout.blocks), None), layout.shared
        if first is not None and not first.exchangeable:
            whole = coordinates.followed_by(first.coordinates, first.k_max)
            if whole.size <= _MOST_ORDERED_NUMBERS:
                return cls(whole, first, first.k_max + 1)
        if coordinates.size > _MOST_JOINT_NUMBERS:
            coordinates = Coordinates.unbounded({})
        count = 1 if first is None else first.k_max + 1
        return cls(coordinates, None, count if count * coordinates.size**2 <= _MOST_ENTRIES else 1)

    @property
    def modes(self) -> int:
        """In many numbers a round has too few draws to tell modes apart, and each costs more."""
        size = max(self.coordinates.size, 1)
        return min(_NUMBERS_IN_MODES // size, _MOST_MODES) if size <= _MOST_WHOLE_NUMBERS else 1

    def live_size(self, k: Any) -> Any:
        if self.ordered is None:
            return self.coordinates.size
        return self.coordinates.size - (self.ordered.k_max - k) * self.ordered.coordinates.size

    def spreads(self, model: Model, layout: Layout) -> Array:
        shared = layout.shared.spreads(model)[: self.coordinates.size]
        if self.ordered is None:
            return shared
        slots = jnp.tile(self.ordered.coordinates.spreads(model), self.ordered.k_max)
        return jnp.concatenate([shared, slots])


def whole_slots(layout: Layout) -> int:
    """The largest k at which whole states are drawn; 0 if they never are."""
    if not (layout.blocks and layout.blocks[0].exchangeable):
        return 0
    block = layout.blocks[0]
    slots = min((_MOST_WHOLE_NUMBERS - layout.shared.size) // block.coordinates.size, block.k_max)
    # Where k is likely to be larger they would never serve, but cost nothing beside a call.
    return slots if slots > 1 and (layout.costly or 3 * slots >= block.k_max) else 0


def whole_size(layout: Layout) -> int:
    slots = whole_slots(layout)
    return slots and layout.shared.size + slots * layout.blocks[0].coordinates.size


def cluster_count(block: BlockLayout) -> int:
    """Room for every component, for the search's peaks and for the diffuse rest."""
    wanted = min(2 * block.k_max + 64, _MOST_CLUSTERS, 2**15 // block.coordinates.size**2)
    return max(16 * (wanted // 16), 8)


def peak_room(block: BlockLayout) -> int:
    return cluster_count(block) // 4


def first_clusters(model: Model, block: BlockLayout) -> Clusters:
    count = cluster_count(block)
    even = jnp.full((block.k_max, count), -np.log(count), float)
    thresholds = jnp.broadcast_to(jnp.arange(1, count + 1) / count, even.shape)
    normals = Normals.wide(count, block.coordinates, block.coordinates.spreads(model))
    return Clusters(normals, even[0], even, thresholds, even)
