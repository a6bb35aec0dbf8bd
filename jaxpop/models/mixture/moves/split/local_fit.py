"""A few EM steps for one or two components against a fixed background, and a proposal around
the result.

The fit only aims a proposal, so it may use raw moments, which are quick and lose digits.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.core import noise
from jaxpop.core.form import gpu_form, jit_by_form
from jaxpop.core.state import Sites
from jaxpop.models.mixture.model import Mixture
from jaxpop.models.mixture.numerics import frames, matrices, wishart
from jaxpop.models.mixture.numerics.row_sums import expectations, relative_background

_MOMENTUM = 0.8
# Holds a fit that has lost all its rows where it is.
_ANCHOR = 1e-3


class HeldFixed(NamedTuple):
    """What a jump leaves as it is."""

    model: Mixture
    log_background: Array  # [n]: the other components' weighted kernels
    psi_root: Array
    inverse_temperature: Array
    common_whitener: Array | None  # if the components share one


class Launch(NamedTuple):
    """Where a fit of m components starts."""

    weight: Array  # [m], unnormalised
    mean: Array  # [m, d]
    whitener: Array  # [m, d, d]: any W whose WᵀW is the precision
    log_determinant: Array  # [m]: of W

    @classmethod
    def triangular(cls, weight: Array, mean: Array, whitener: Array) -> "Launch":
        return cls(weight, mean, whitener, matrices.log_determinant(jnp.abs(whitener)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Proposal:
    """For each of m components: a gamma weight, a Wishart precision and a normal mean."""

    weight_shape: Array  # [m]
    log_weight_rate: Array  # [m]
    wishart_df: Array  # [m]
    rate_root: Array  # [m, d, d]
    inverse_rate_root: Array
    mean: Array  # [m, d]
    mean_precision_root: Array  # [m, d, d]: the Cholesky factor
    inverse_mean_precision_root: Array
    common_whitener: Array | None  # which stays as it is
    diagonal: bool = field(metadata={"static": True})

    def sample(self, key: noise.Source) -> Sites:
        gamma_key, factor_key, mean_key = noise.split(key, 3)
        shapes = wishart.gamma_shapes(self.wishart_df, self.mean.shape[-1], self.diagonal)
        log_gammas = noise.log_gamma(gamma_key, jnp.hstack([shapes, self.weight_shape[:, None]]))
        factors = wishart.bartlett_from(factor_key, log_gammas[:, :-1], self.diagonal)
        whiteners = matrices.product(factors, self.inverse_rate_root)
        if self.common_whitener is not None:
            whiteners = jnp.broadcast_to(self.common_whitener, whiteners.shape)
        steps = noise.normal(mean_key, self.mean.shape)
        return {
            "log_weight": log_gammas[:, -1] - self.log_weight_rate,
            "mean": self.mean + matrices.apply(self.inverse_mean_precision_root.mT, steps),
            "whitener": whiteners,
        }

    def log_density(self, components: Sites) -> Array:
        """[m]."""
        scaled = components["log_weight"] + self.log_weight_rate
        steps = matrices.apply(self.mean_precision_root.mT, components["mean"] - self.mean)
        shape = self.wishart_df, self.rate_root, self.diagonal
        is_drawn = self.common_whitener is None
        return (
            self.weight_shape * scaled
            - jnp.exp(scaled)
            - wishart.log_gamma_function(self.weight_shape)
            + (wishart.log_density(components["whitener"], *shape) if is_drawn else 0)
            + matrices.log_determinant(self.mean_precision_root)
            - jnp.sum(steps**2 + math.log(2 * math.pi), axis=-1) / 2
        )


@partial(jit_by_form, static_argnames="steps")
def fit_proposal(around: HeldFixed, launch: Launch, total_weight: Array, steps: int) -> Proposal:
    """`total_weight` is that of the whole mixture, and sets the scale of the new weights."""
    data, prior, heat = around.model.data, around.model.prior, around.inverse_temperature
    if around.common_whitener is not None:
        common = jnp.broadcast_to(around.common_whitener, launch.whitener.shape)
        launch = Launch.triangular(launch.weight, launch.mean, common)
    fit, (factor, shares, squared_shares) = _fit(around, launch, total_weight, steps)

    # Rows that are shared with other components, and the t's unknown scales, carry less
    # information than complete data would, so the posterior is wider than the conjugate one.
    rows = heat * shares
    purity = (heat * squared_shares + _ANCHOR) / (rows + _ANCHOR)
    informative = rows * purity * jnp.sqrt(purity)
    if not data.is_normal:
        informative *= data.power / (data.power + 1)

    wishart_df = prior.wishart_df + informative
    weight_shape = prior.concentration + rows * purity**2
    information = informative[:, None, None] * matrices.gram(fit.whitener)
    mean_factor, inverse = matrices.factorised(prior.mean_precision + information)
    pull = matrices.apply(prior.mean_precision, prior.mean_centre - fit.mean)
    return Proposal(
        weight_shape=weight_shape,
        log_weight_rate=jnp.log(weight_shape / fit.weight),
        wishart_df=wishart_df,
        rate_root=jnp.sqrt(wishart_df)[:, None, None] * factor,
        inverse_rate_root=lax.rsqrt(wishart_df)[:, None, None] * fit.whitener,
        mean=fit.mean + matrices.apply(inverse.mT, matrices.apply(inverse, pull)),
        mean_precision_root=mean_factor,
        inverse_mean_precision_root=inverse,
        common_whitener=around.common_whitener,
        diagonal=around.model.diagonal,
    )


def _fit(
    around: HeldFixed, launch: Launch, total_weight: Array, steps: int
) -> tuple[Launch, tuple[Array, ...]]:
    """The fit; its covariances' Cholesky factors; and the sums of each component's shares of the
    rows, and of their squares.
    """
    data, prior, heat = around.model.data, around.model.prior, around.inverse_temperature
    reference = jnp.max(jnp.log(launch.weight) + launch.log_determinant)
    background = relative_background(around.log_background, reference)
    psi_rate = 2 * matrices.gram(around.psi_root.T)
    weight_of_a_row = total_weight / (heat * data.count + total_weight)

    def shares_of(kernels: Array, background: Array) -> Array:
        return kernels * (1 / (background + matrices.add_up(list(kernels))))

    def em_step(at: Launch) -> tuple[Launch, tuple[Array, ...]]:
        grams = matrices.packed(matrices.gram(frames.frame_of(at.mean, at.whitener)))
        log_peaks = jnp.log(at.weight) + at.log_determinant - reference
        found = expectations(data, grams, log_peaks, background, shares_of)
        sums = heat * matrices.unpacked(found.moments, data.dimension + 1)
        # For t, this mass in place of the rows has nearly the same fixed point, and is quicker.
        mass, totals = sums[:, 0, 0], sums[:, 1:, 0]
        mean = (totals + _ANCHOR * at.mean) / (mass[:, None] + _ANCHOR)
        scatter = sums[:, 1:, 1:] - matrices.outer(totals, mean)
        scatter -= matrices.outer(mean, totals - mass[:, None] * mean)
        covariance = (psi_rate + scatter) / (prior.wishart_df + mass)[:, None, None]
        weight = weight_of_a_row * (prior.concentration + mass)
        if around.model.diagonal:
            covariance *= jnp.eye(data.dimension)
        factor, whitener = matrices.factorised(covariance)
        whitener = whitener if around.common_whitener is None else at.whitener
        return Launch.triangular(weight, mean, whitener), (factor, *found[:2])

    def with_momentum(index: Array, carry: tuple) -> tuple:
        at, last, _ = carry
        fit, rest = em_step(at)
        momentum = jnp.where(index > 0, _MOMENTUM, 0)
        weight, mean, whitener, _ = (
            new + momentum * (new - old) for new, old in zip(fit, last, strict=True)
        )
        return Launch.triangular(jnp.maximum(weight, fit.weight / 2), mean, whitener), fit, rest

    blank = launch.whitener, launch.weight, launch.weight
    # Several steps at a time spare a GPU the copies of what is carried.
    start, unroll = (launch, launch, blank), 4 if gpu_form() else 1
    return lax.fori_loop(0, steps, with_momentum, start, unroll=unroll)[1:]
