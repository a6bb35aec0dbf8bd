"""Hamiltonian dynamics for a few components and Ψ, while one component enters or leaves.

At presence λ the log-likelihood is λ times that with the component and 1 - λ times that without,
and its own `Anchor` gives way to its prior likewise. Changed slowly, the others follow it to
their new places with little energy lost. Every step keeps volume and can be run backwards,
so the forces need only be roughly right: they use raw moments, and leave out the means' prior.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.models.mixture import frames, matrices
from jaxpop.models.mixture.catalogue import Anchor
from jaxpop.models.mixture.densities import LinearScale
from jaxpop.models.mixture.model import Mixture

# In posterior standard deviations. Steps grow and shrink slowly at the ends, which undoes most of
# the leapfrog's error in energy.
_LONGEST_STEP, _SHORTEST_PART, _RAMP = 0.9, 0.4, 5


class Movers(NamedTuple):
    """The component that enters or leaves, then its m - 1 neighbours. Momenta have this shape."""

    frames: Array  # [m + 1, d + 1, d + 1]: the last is Ψ's root, reflected
    log_counts: Array  # [m]: of the weights, scaled to about the rows that each holds


class Setting(NamedTuple):
    """What a passage leaves as it is."""

    model: Mixture
    inverse_temperature: Array
    anchor: Anchor
    real: Array  # [m]: false where there were too few neighbours
    log_rate: Array  # from weights to counts
    log_background: Array  # [n]: the kernels of the components that stay, times their counts
    staying: Array  # how many those are
    staying_precision: Array  # [d, d]: the sum of theirs


def log_volume(movers: Movers) -> Array:
    """What turns a log density of the movers' sites into one for the volume that `passage` keeps."""
    return frames.log_volume(movers.frames).sum() - jnp.log(_stiffness(movers.log_counts)).sum()


def passage(
    setting: Setting, start: Movers, momentum: Movers, entering: Array, steps: int
) -> tuple[Movers, Movers]:
    """The movers and their momentum after `steps` leapfrog steps."""
    size = start.frames.shape[-1]
    free = np.tri(size) * (np.arange(size) > 0)[:, None]
    # The diagonal is twice as stiff as the rest.
    shape = jnp.append(setting.real, True)[:, None, None] * free / np.sqrt(1 + np.eye(size))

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
        rows = jnp.exp(log_counts) + setting.model.prior.wishart_df
        rows = jnp.append(rows, _psi_df(setting, presence))
        return lax.rsqrt(rows)[:, None, None] * shape

    # The first pass does not move, so the forces are compiled once.
    def leapfrog(index: Array, carry: tuple[Movers, Movers]) -> tuple[Movers, Movers]:
        at, momentum = carry
        before, after = length_at(index - 0.5), length_at(index + 0.5)
        half = jnp.where(setting.real, before / 2 * momentum.log_counts, 0)
        log_counts = _drifted(at.log_counts, half)
        step = before * widths(log_counts, presence_at(index - 0.5)) * momentum.frames
        at = Movers(frames.moved(at.frames, step), _drifted(log_counts, half))

        presence, kick = presence_at(index), (before + after) / 2
        force = _forces(setting, at, presence)
        return at, Movers(
            momentum.frames + kick * widths(at.log_counts, presence) * force.frames,
            momentum.log_counts + jnp.where(setting.real, kick * force.log_counts, 0),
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


def _psi_df(setting: Setting, presence: Array) -> Array:
    prior = setting.model.prior
    return prior.psi_df + prior.wishart_df * (setting.staying + setting.real.sum() - 1 + presence)


def _forces(setting: Setting, at: Movers, presence: Array) -> Movers:
    prior, anchor = setting.model.prior, setting.anchor
    components = at.frames[:-1]
    anchored = (1 - presence) * (np.arange(len(components)) == 0)
    present = setting.real - anchored
    grams = matrices.gram(at.frames)
    rows, moments = _expected_rows(setting, components, at.log_counts, presence)

    def padded(matrix: Array) -> Array:
        return jnp.pad(matrix[::-1, ::-1], ((1, 0), (1, 0)))

    moments += anchored[:, None, None] * anchor.moments
    moments += present[:, None, None] * padded(2 * grams[-1, 1:, 1:])
    precision = setting.staying_precision + matrices.add_up(
        list(present[:, None, None] * grams[:-1, 1:, 1:])
    )
    on_frames = frames.gradient(
        at.frames,
        jnp.append(
            rows + present * prior.wishart_df + anchored * (anchor.rows + 1),
            _psi_df(setting, presence),
        ),
        jnp.concatenate([moments, padded(prior.psi_rate + 2 * precision)[None]]),
    )

    counts = jnp.exp(at.log_counts)
    on_counts = (
        rows
        + present * (prior.concentration - counts * (1 + jnp.exp(-setting.log_rate)))
        + anchored * anchor.count_shape * (1 - counts / anchor.count)
        - (counts - 1) / (counts + 1) / 2
    )
    return Movers(on_frames, on_counts / _stiffness(at.log_counts))


def _expected_rows(
    setting: Setting, components: Array, log_counts: Array, presence: Array
) -> tuple[Array, Array]:
    """Each component's rows [m], and their sum of u (1, x)(1, x)ᵀ, both times ζ."""
    data, anchor = setting.model.data, setting.anchor
    reference = jnp.log(anchor.count) + matrices.log_determinant(anchor.entry.frame)
    background = jnp.exp(jnp.clip(setting.log_background - reference, -80, 80))
    log_peaks = jnp.where(setting.real, log_counts + matrices.log_determinant(components), -jnp.inf)
    forms = frames.quadratic_form(components)

    distances = jnp.maximum(matrices.product(forms, data.products) - 1, 0)
    kernels = LinearScale(data, reference).density(log_peaks[:, None], distances)
    without = background + matrices.add_up(list(kernels[1:]))
    is_neighbour = (np.arange(len(components)) > 0)[:, None]
    pulls = kernels * (presence / (without + kernels[0]) + is_neighbour * ((1 - presence) / without))
    if data.df < math.inf:
        pulls *= 2 * data.power / (data.df + distances)
    sums = setting.inverse_temperature * matrices.product(pulls, data.products_by_row)

    rows = sums[:, 0]
    if data.df < math.inf:
        # A row's share is its pull times (df + distance) / (df + d).
        rows = ((data.df - 1) * rows + jnp.sum(forms * sums, axis=1)) / (2 * data.power)
    return rows, matrices.unpacked(sums, data.dimension + 1)
