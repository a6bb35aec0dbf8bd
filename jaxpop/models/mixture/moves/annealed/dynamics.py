"""Hamiltonian dynamics for a few components and Ψ, while one component enters or leaves.

At presence λ the log-likelihood is λ times that with the component and 1 - λ times that without,
and its own `PseudoPrior` gives way to its prior likewise. Changed slowly, the others follow it to
their new places with little energy lost. Every step keeps volume and can be run backwards,
so the forces need only be roughly right: they use raw moments, and leave out the means' prior.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.models.mixture.model import Mixture
from jaxpop.models.mixture.moves.annealed.proposal import PseudoPrior
from jaxpop.models.mixture.numerics import frames, matrices
from jaxpop.models.mixture.numerics.row_sums import Expectations, expectations

# In posterior standard deviations. Steps grow and shrink slowly at the ends, which undoes most of
# the leapfrog's error in energy.
_LONGEST_STEP, _SHORTEST_PART, _RAMP = 0.9, 0.4, 5


class Coordinates(NamedTuple):
    """The component that enters or leaves, then its m - 1 neighbours. Momenta have this shape."""

    frames: Array  # [m + 1, d + 1, d + 1]: the last is Ψ's root, reflected
    log_counts: Array  # [m]: of the weights, scaled to about the rows that each holds


class HeldFixed(NamedTuple):
    """What a trajectory leaves as it is."""

    model: Mixture
    inverse_temperature: Array
    pseudo_prior: PseudoPrior
    real: Array  # [m]: false where there were too few neighbours
    log_rate: Array  # from weights to counts
    background: Array  # [n]: the density of the components that stay, over the template's peak
    staying: Array  # how many those are
    psi_rate: Array  # of Ψ's conditional given those alone; frame-sized and packed


def log_volume(coordinates: Coordinates) -> Array:
    """What turns a log density of their sites into one for the volume that `trajectory` keeps."""
    return (
        frames.log_volume(coordinates.frames).sum()
        - jnp.log(_stiffness(coordinates.log_counts)).sum()
    )


def trajectory(
    fixed: HeldFixed, start: Coordinates, momentum: Coordinates, entering: Array, steps: int
) -> tuple[Coordinates, Coordinates]:
    """The coordinates and their momentum after `steps` leapfrog steps."""
    size = start.frames.shape[-1]
    free = np.tri(size) * (np.arange(size) > 0)[:, None]
    # The diagonal is twice as stiff as the rest.
    shape = jnp.append(fixed.real, True)[:, None, None] * free / np.sqrt(1 + np.eye(size))

    def presence_at(time: Array) -> Array:
        part = jnp.clip(jnp.where(entering, time, steps - time) / steps, 0, 1)
        # Slow at both ends, and slowest near 1, where the others lean on the component most.
        part = part * (1 + part * (3 - 2 * part)) / 2
        return 2 * part / (1 + part)

    def length_at(time: Array) -> Array:
        from_end = jnp.minimum(time, steps - time)
        ramped = _LONGEST_STEP * jnp.minimum(1, _SHORTEST_PART + from_end / _RAMP)
        return jnp.where(from_end > 0, ramped, 0)

    def widths(log_counts: Array, presence: Array) -> Array:
        rows = jnp.exp(log_counts) + fixed.model.prior.wishart_df
        rows = jnp.append(rows, _psi_df(fixed, presence))
        return lax.rsqrt(rows)[:, None, None] * shape

    # The first pass does not move, so the forces are compiled once.
    def leapfrog(
        index: Array, carry: tuple[Coordinates, Coordinates]
    ) -> tuple[Coordinates, Coordinates]:
        at, momentum = carry
        before, after = length_at(index - 0.5), length_at(index + 0.5)
        half = jnp.where(fixed.real, before / 2 * momentum.log_counts, 0)
        log_counts = _drifted(at.log_counts, half)
        step = before * widths(log_counts, presence_at(index - 0.5)) * momentum.frames
        at = Coordinates(frames.moved(at.frames, step), _drifted(log_counts, half))

        presence, kick = presence_at(index), (before + after) / 2
        force = _forces(fixed, at, presence)
        return at, Coordinates(
            momentum.frames + kick * widths(at.log_counts, presence) * force.frames,
            momentum.log_counts + jnp.where(fixed.real, kick * force.log_counts, 0),
        )

    return lax.fori_loop(0, steps + 1, leapfrog, (start, momentum))


# A count c moves along 2(√c - 1/√c), which has no boundary, and a posterior width of 1 for large c.
def _drifted(log_counts: Array, step: Array) -> Array:
    root = jnp.exp(log_counts / 2)
    quarter = (root - 1 / root) / 2 + step / 4
    return 2 * jnp.sign(quarter) * jnp.log(jnp.abs(quarter) + jnp.sqrt(quarter**2 + 1))


def _stiffness(log_counts: Array) -> Array:
    """That coordinate's derivative by the log count."""
    root = jnp.exp(log_counts / 2)
    return root + 1 / root


def _psi_df(fixed: HeldFixed, presence: Array) -> Array:
    prior = fixed.model.prior
    return prior.psi_df + prior.wishart_df * (fixed.staying + fixed.real.sum() - 1 + presence)


def _forces(fixed: HeldFixed, at: Coordinates, presence: Array) -> Coordinates:
    prior, pseudo_prior = fixed.model.prior, fixed.pseudo_prior
    lanes, size = np.arange(len(at.frames)), at.frames.shape[-1]
    absent, is_psi = (1 - presence) * (lanes == 0), lanes == lanes[-1]
    present = jnp.append(fixed.real, False) - absent
    # Symmetric matrices stay packed until the end, which XLA's CPU code runs twice as fast.
    grams = matrices.packed(matrices.gram(at.frames))
    found = _expectations(fixed, at, grams[:-1], presence)
    rows = fixed.inverse_temperature * jnp.append(found.rows, 0)
    precision = fixed.psi_rate + 2 * matrices.add_up(list(present[:, None] * grams))
    moments = (
        fixed.inverse_temperature * jnp.pad(found.moments, ((0, 1), (0, 0)))
        + absent[:, None] * matrices.packed(pseudo_prior.moments)
        + present[:, None] * _reflected(2 * grams[-1], size)
        + is_psi[:, None] * _reflected(precision, size)
    )
    dfs = rows + present * prior.wishart_df + absent * (pseudo_prior.rows + 1)
    dfs += is_psi * _psi_df(fixed, presence)

    counts = jnp.exp(at.log_counts)
    on_counts = (
        rows[:-1]
        + present[:-1] * (prior.concentration - counts * (1 + jnp.exp(-fixed.log_rate)))
        + absent[:-1] * pseudo_prior.count_shape * (1 - counts / pseudo_prior.mean_count)
        - (counts - 1) / (counts + 1) / 2
    )
    return Coordinates(
        frames.gradient(at.frames, dfs, matrices.unpacked(moments, size)),
        on_counts / _stiffness(at.log_counts),
    )


def _reflected(triangle: Array, size: int) -> Array:
    """A packed frame-sized matrix, with the order of x reversed and nothing left for the 1."""
    places = matrices.unpacked(np.arange(len(triangle)), size)
    order = np.append(0, np.arange(size - 1, 0, -1))
    inner = np.tril_indices(size)[1] > 0
    return triangle[matrices.packed(places[np.ix_(order, order)])] * inner


def _expectations(fixed: HeldFixed, at: Coordinates, grams: Array, presence: Array) -> Expectations:
    is_neighbour = (np.arange(len(grams)) > 0)[:, None]

    def shares_of(kernels: Array, background: Array) -> Array:
        over_others = 1 / (background + matrices.add_up(list(kernels[1:])))
        over_all = over_others / (1 + kernels[0] * over_others)
        return kernels * (presence * over_all + is_neighbour * (1 - presence) * over_others)

    log_peaks = (
        at.log_counts + matrices.log_determinant(at.frames[:-1]) - fixed.pseudo_prior.log_peak
    )
    log_peaks = jnp.where(fixed.real, log_peaks, -jnp.inf)
    return expectations(fixed.model.data, grams, log_peaks, fixed.background, shares_of)
