"""Finding, in warm-up's draws, the components that some draws have and others lack. In NumPy."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import linear_sum_assignment

from jaxpop.core.state import Position
from jaxpop.models.mixture.catalogue import ENTRIES, Catalogue, mismatch
from jaxpop.models.mixture.model import Mixture

_MOST_DRAWS, _PAIRS = 512, 1500
# Two components further apart than this `mismatch` are not the same one, moved.
_FURTHEST_MATCH = 40.0
# Extra components this near an entry belong to it.
_SAME_ENTRY = 7.0
_REFINEMENTS = 4
_LEAST_FREQUENCY = 0.01


class _Components(NamedTuple):
    """The moments are E (1, x)(1, x)ᵀ, taking a component as normal."""

    rows: np.ndarray  # [...]: with those that the prior is worth
    moments: np.ndarray  # [..., d + 1, d + 1]
    precisions: np.ndarray  # the moments' inverses
    log_determinants: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, moments: np.ndarray) -> "_Components":
        return cls(rows, moments, np.linalg.inv(moments), np.linalg.slogdet(moments)[1])

    def at(self, *index: Any) -> "_Components":
        return _Components(*(leaf[index] for leaf in self))

    def mismatches(self, others: "_Components") -> np.ndarray:
        """[..., m, m']: of each of the others from each of these."""
        size = self.moments.shape[-1]
        moments, precisions = (
            leaf.reshape(*leaf.shape[:-2], size**2) for leaf in (self.moments, others.precisions)
        )
        gaps = others.log_determinants[..., None, :] - self.log_determinants[..., None]
        divergences = (moments @ precisions.mT - size + gaps) / 2
        return np.asarray(mismatch(divergences, self.rows[..., None], size - 1))


def catalogue_from(model: Mixture, draws: Position) -> Catalogue:
    """`draws` are recorded ones, with leaves [populations, draws, ...]."""
    seen, solid = _components(model, draws)
    having, slots, lacking = _extras(seen, solid).T
    extras = seen.at(having, slots)
    entries, owners = _clusters(extras)
    mine = owners == np.arange(len(entries.rows))[:, None]
    own = np.maximum(np.mean(entries.mismatches(extras), axis=1, where=mine), 1)
    rivals = np.where(solid[:, None], entries.mismatches(seen), _FURTHEST_MATCH).min(axis=2)
    rival = np.mean(np.clip(rivals[lacking].T, 1, _FURTHEST_MATCH), axis=1, where=mine)
    # About the standard deviation of k that each entry accounts for.
    worth = np.sqrt(mine.sum(axis=1))
    inverse_frames = np.linalg.cholesky(entries.moments)
    found = (
        worth / max(worth.sum(), 1),
        (entries.rows - float(model.prior.wishart_df)) / model.data.rows,
        np.clip(1.3 / own, 0.25, 1),
        np.sqrt(own * rival),
        np.tril(np.linalg.inv(inverse_frames)),
        inverse_frames,
    )
    identity = np.eye(model.data.dimension + 1)
    return Catalogue(*map(_padded, found, (0, 1, 1, 1, identity, identity)))


def _extras(seen: _Components, solid: np.ndarray) -> np.ndarray:
    """Match the components of random pairs of draws. For each one left over: its draw, its slot,
    and the draw that lacks it.
    """
    firsts, seconds = np.random.default_rng(0).integers(len(solid), size=(2, _PAIRS))
    one, other = seen.at(firsts), seen.at(seconds)
    costs = np.sqrt(np.abs(one.mismatches(other) * other.mismatches(one).mT))
    gains = np.maximum(_FURTHEST_MATCH - costs, 0) * (solid[firsts, :, None] & solid[seconds, None])
    extras = []
    for first, second, gain in zip(firsts, seconds, gains, strict=True):
        unmatched = gain[linear_sum_assignment(gain, maximize=True)] == 0
        extras += [(first, slot, second) for slot in np.flatnonzero(unmatched & solid[first])]
    return np.array(extras, int).reshape(-1, 3)[:_PAIRS]


def _clusters(extras: _Components) -> tuple[_Components, np.ndarray]:
    """The commonest kinds of extra component, and each extra's kind, or -1."""

    def mean_of(members: np.ndarray) -> _Components:
        shares = members / members.sum(axis=1, keepdims=True)
        return _Components.of(shares @ extras.rows, np.tensordot(shares, extras.moments, 1))

    # One draw is twice as far from another as their mean is.
    near = extras.mismatches(extras) < 2 * _SAME_ENTRY
    near &= near.T
    owners, tried, kinds = np.full(len(near), -1), np.zeros(len(near), bool), 0
    for _ in range(2 * ENTRIES):
        if kinds == ENTRIES or tried.all():
            break
        members = ~tried & near[np.argmax(~tried * np.count_nonzero(near & ~tried, axis=1))]
        tried |= members
        for _ in range(_REFINEMENTS):
            unlike = np.where(owners < 0, mean_of(members[None]).mismatches(extras)[0], np.inf)
            members = unlike <= max(_SAME_ENTRY, unlike.min())
        if members.sum() >= _LEAST_FREQUENCY * _PAIRS:
            owners[members], tried[members], kinds = kinds, True, kinds + 1
    return mean_of(owners == np.arange(kinds)[:, None]), owners


def _components(model: Mixture, draws: Position) -> tuple[_Components, np.ndarray]:
    """[draws, slots] in standard units, and which of them hold enough rows to have a shape."""
    block, dimension = draws.blocks["k"], model.data.dimension
    stride = -(-block.k.size // _MOST_DRAWS)
    ks, sites = jax.tree.map(lambda leaf: leaf[:, ::stride].reshape(-1, *leaf.shape[2:]), block)
    slots = int(ks.max())
    weights, means, covariances = (
        np.asarray(sites[name][:, :slots], float) for name in ("weights", "means", "covariances")
    )
    shift, scale = (np.asarray(leaf, float) for leaf in model.units)
    means, covariances = (means - shift) / scale, covariances / np.outer(scale, scale)
    rows = weights * model.data.rows
    solid = (np.arange(slots) < ks[:, None]) & (rows > dimension + 1)
    # Rounding a very flat covariance to float32 can leave it indefinite.
    solid[solid] = np.linalg.eigvalsh(covariances[solid])[:, 0] > 1e-12
    padded = np.concatenate([np.ones((*rows.shape, 1)), means], axis=-1)
    moments = padded[..., :, None] * padded[..., None, :]
    moments[..., 1:, 1:] += covariances
    moments[~solid] = np.eye(dimension + 1)
    return _Components.of(np.where(solid, rows, 0) + float(model.prior.wishart_df), moments), solid


def _padded(found: np.ndarray, blank: float | np.ndarray) -> np.ndarray:
    return np.concatenate([found, np.broadcast_to(blank, (ENTRIES - len(found), *found.shape[1:]))])
