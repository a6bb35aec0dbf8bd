"""Which predictor to add or remove: informed by the fit, at the cost of one matrix product.

The odds here only steer proposals, so they may be rough. A share of every choice is uniform, which
bounds the harm when they mislead.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.core import noise
from jaxpop.core.state import Block
from jaxpop.models.selection.numerics.least_squares import Solution, product
from jaxpop.models.selection.posterior import SubsetPosterior
from jaxpop.models.selection.subsets import members

_GROUP = 32


def log_gains_of_adding(model: SubsetPosterior, residual: Array, misfit: Array) -> Array:
    """[candidates]: each one's log Bayes factor, were its columns orthogonal to all others."""
    design = model.design
    products = product(design.columns, residual[: len(design.target)])
    gains = design.log_penalties + design.power * products**2 / (1 + misfit)
    if model.grouping is None:
        return gains
    return jax.ops.segment_sum(gains, model.grouping.owners, model.candidates + 1)[:-1]


def log_gains_of_keeping(model: SubsetPosterior, solution: Solution, block: Block) -> Array:
    """[k_max]: each member's log Bayes factor given the others; for a factor, its levels' sum."""
    design, variances = model.design, solution.variances
    predictors, count = model.predictors_of(block)
    loss = solution.coefficients**2 / variances / (1 + solution.misfit)
    gains = (
        jnp.take(design.log_penalties, predictors, mode="clip")
        + jnp.where(design.has_ridge, jnp.log(variances) / 2, 0)
        + design.power * jnp.log1p(loss)
    )
    if model.grouping is None:
        return gains
    owned = members(block)[:, None] == jnp.take(model.grouping.owners, predictors)
    return jnp.where(owned & (model.grouping.slots < count), gains, 0).sum(axis=1)


def choice(log_weights: Array, eligible: Array, uniform_share: float) -> Array:
    """Probabilities over the eligible entries; all 0 if there are none."""
    uniform = eligible / jnp.maximum(eligible.sum(), 1)
    if uniform_share == 1:
        return uniform
    informed = jax.nn.softmax(jnp.where(eligible, log_weights, -jnp.inf))
    return jnp.where(eligible, (1 - uniform_share) * informed + uniform_share * uniform, 0)


def draw(key: Array, probabilities: Array) -> Array:
    """An index. Among many, a group is drawn first, which takes far fewer random numbers."""
    if len(probabilities) <= 2 * _GROUP:
        return noise.choose(key, jnp.log(probabilities))
    group_key, member_key = noise.split(key)
    groups = jnp.pad(probabilities, (0, -len(probabilities) % _GROUP)).reshape(-1, _GROUP)
    group = noise.choose(group_key, jnp.log(groups.sum(axis=1)))
    return group * _GROUP + noise.choose(member_key, jnp.log(groups[group]))
