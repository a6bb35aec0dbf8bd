"""Finding, in warm-up's draws, the components that some draws have and others lack. In NumPy."""

from itertools import pairwise, starmap
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from jaxpop.core.state import Block, Position
from jaxpop.models.mixture.model import Mixture
from jaxpop.models.mixture.moves.annealed.proposal import (
    MOST_TEMPLATES,
    Templates,
    mismatch,
    no_templates,
)

_MOST_DRAWS, _MOST_NUMBERS = 512, 2**22
_PAIRS = 1500
# Two components further apart than this `mismatch` are not the same one, moved.
_FURTHEST_MATCH = 40.0
# Extra components this near a template belong to it.
_SAME_TEMPLATE = 7.0
_REFINEMENTS = 4
_LEAST_MEMBERS = 15
# A row's information over the template's mean `mismatch` from its members: a little narrow is best.
_INFORMATION, _LEAST_INFORMATION = 1.3, 0.25


class _Components(NamedTuple):
    """The moments are E (1, x)(1, x)ᵀ, taking a component as normal."""

    rows: np.ndarray  # [m]: with those that the prior is worth
    moments: np.ndarray  # [m, d + 1, d + 1]
    precisions: np.ndarray  # the moments' inverses
    log_determinants: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, moments: np.ndarray) -> "_Components":
        return cls(rows, moments, np.linalg.inv(moments), np.linalg.slogdet(moments)[1])

    def at(self, index: Any) -> "_Components":
        return _Components(*(leaf[index] for leaf in self))

    def mismatches(self, others: "_Components") -> np.ndarray:
        """[m, m']: of each of the others from each of these."""
        size = self.moments.shape[-1]
        traces = self.moments.reshape(-1, size**2) @ others.precisions.reshape(-1, size**2).T
        divergences = (traces - size + others.log_determinants - self.log_determinants[:, None]) / 2
        return np.asarray(mismatch(divergences, self.rows[:, None], size - 1))


def learn_templates(model: Mixture, draws: Position) -> Templates:
    """`draws` are recorded ones, with leaves [draws, ...]."""
    seen, spans = _components(model, draws.blocks["k"])
    left_over, lacking = _extras(seen, spans)
    extras = seen.at(left_over)
    templates, owners = _clusters(extras)
    mine = owners == np.arange(len(templates.rows))[:, None]
    # How far a template is from its members, and from the nearest component of a draw without one.
    own = np.maximum(np.mean(templates.mismatches(extras), axis=1, where=mine), 1)
    unlike = np.maximum(templates.mismatches(seen), 1)
    nearest = np.array([unlike[:, span].min(axis=1, initial=_FURTHEST_MATCH) for span in spans])
    rival = np.mean(nearest[lacking].T, axis=1, where=mine)
    # About the standard deviation of k that each template accounts for.
    worth = np.sqrt(mine.sum(axis=1))
    inverse_frames = np.linalg.cholesky(templates.moments)
    found = Templates(
        probability=worth / max(worth.sum(), 1),
        share=(templates.rows - float(model.prior.wishart_df)) / float(model.data.count),
        information=np.clip(_INFORMATION / own, _LEAST_INFORMATION, 1),
        reach=np.sqrt(own * rival),
        frame=np.tril(np.linalg.inv(inverse_frames)),
        inverse_frame=inverse_frames,
    )
    blank = no_templates(model.data.dimension)
    return jax.tree.map(
        lambda first, rest: np.concatenate([first, rest])[:MOST_TEMPLATES], found, blank
    )


def _components(model: Mixture, block: Block) -> tuple[_Components, list[slice]]:
    """Those with enough rows to have a shape, in standard units, and each draw's part of them."""
    dimension, ks = model.data.dimension, np.asarray(block.k)
    most = min(_MOST_DRAWS, max(2, _MOST_NUMBERS // (int(ks.max()) * (dimension + 1) ** 2)))
    chosen = np.unique(np.linspace(0, len(ks) - 1, most).astype(int))
    rows = np.asarray(block.components["weights"][chosen], float) * float(model.data.count)
    draws, slots = np.nonzero((np.arange(block.k_max) < ks[chosen, None]) & (rows > dimension + 1))
    shift, scale = (np.asarray(leaf, float) for leaf in model.units)
    means = (block.components["means"][chosen[draws], slots] - shift) / scale
    covariances = block.components["covariances"][chosen[draws], slots] / np.outer(scale, scale)
    padded = np.pad(means, ((0, 0), (1, 0)), constant_values=1)
    moments = padded[:, :, None] * padded[:, None, :] + np.pad(
        covariances, ((0, 0), (1, 0), (1, 0))
    )
    # Rounding can leave the moments of a very flat component indefinite.
    widths = np.sqrt(np.einsum("mii->mi", moments))
    sound = np.linalg.eigvalsh(moments / widths[:, :, None] / widths[:, None, :])[:, 0] > 1e-12
    bounds = np.searchsorted(draws[sound], np.arange(len(chosen) + 1))
    rows = rows[draws, slots] + float(model.prior.wishart_df)
    return _Components.of(rows[sound], moments[sound]), list(starmap(slice, pairwise(bounds)))


def _extras(seen: _Components, spans: list[slice]) -> tuple[np.ndarray, np.ndarray]:
    """Match the components of random pairs of draws. For each one left over: its place in `seen`,
    and the draw that lacks it.
    """
    extras: list[tuple[int, int]] = []
    for first, second in np.random.default_rng(0).integers(len(spans), size=(_PAIRS, 2)):
        one, other = seen.at(spans[first]), seen.at(spans[second])
        costs = np.sqrt(np.abs(one.mismatches(other) * other.mismatches(one).T))
        gains = np.maximum(_FURTHEST_MATCH - costs, 0)
        mine, theirs = scipy.optimize.linear_sum_assignment(gains, maximize=True)
        unmatched = np.ones(len(gains), bool)
        unmatched[mine] = gains[mine, theirs] == 0
        extras += [(spans[first].start + place, second) for place in np.flatnonzero(unmatched)]
        if len(extras) >= _PAIRS:
            break
    places, lacking = np.array(extras, int).reshape(-1, 2).T
    return places, lacking


def _clusters(extras: _Components) -> tuple[_Components, np.ndarray]:
    """The commonest kinds of extra component, and each extra's kind, or -1."""

    def mean_of(members: np.ndarray) -> _Components:
        shares = members / members.sum(axis=1, keepdims=True)
        return _Components.of(shares @ extras.rows, np.tensordot(shares, extras.moments, 1))

    # One draw is twice as far from another as their mean is.
    near = extras.mismatches(extras) < 2 * _SAME_TEMPLATE
    near &= near.T
    owners, tried, kinds = np.full(len(near), -1), np.zeros(len(near), bool), 0
    for _ in range(2 * MOST_TEMPLATES):
        if kinds == MOST_TEMPLATES or tried.all():
            break
        members = ~tried & near[np.argmax(~tried * np.count_nonzero(near & ~tried, axis=1))]
        tried |= members
        for _ in range(_REFINEMENTS):
            unlike = np.where(owners < 0, mean_of(members[None]).mismatches(extras)[0], np.inf)
            members = unlike <= max(_SAME_TEMPLATE, unlike.min())
        if members.sum() >= _LEAST_MEMBERS:
            owners[members], tried[members], kinds = kinds, True, kinds + 1
    return mean_of(owners == np.arange(kinds)[:, None]), owners
