"""A set of candidates as a block: their indices, in rising order, so each set has one form."""

import jax.numpy as jnp
from jax import Array

from jaxpop.core.state import Block, Position

SITE = "predictor"


def members(block: Block) -> Array:
    return block.components[SITE]


def as_position(block: Block) -> Position:
    return Position({"k": block}, {})


def packed(candidates: Array, kept: Array, k_max: int) -> Block:
    """The set of the kept candidates. Its k exceeds k_max if they do not fit."""
    k = kept.sum().astype(jnp.int32)
    rising = jnp.sort(jnp.where(kept, candidates, jnp.iinfo(jnp.int32).max))[:k_max]
    return Block(k, {SITE: jnp.where(jnp.arange(k_max) < k, rising, 0).astype(jnp.int32)})


def slot_of(block: Block, predictor: Array) -> Array:
    """Where a predictor is, or would go."""
    return jnp.sum(block.mask & (members(block) < predictor))


def added(block: Block, predictor: Array) -> Block:
    return block.insert(slot_of(block, predictor), {SITE: predictor})


def outsiders(block: Block, count: int) -> Array:
    """[count]: true for the predictors that are not in the set."""
    indices = jnp.where(block.mask, members(block), count)
    return jnp.ones(count, bool).at[indices].set(False, mode="drop")


def contains(block: Block, predictors: Array) -> Array:
    return (jnp.where(block.mask, members(block), -1)[:, None] == predictors).any(axis=0)
