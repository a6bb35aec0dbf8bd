"""What a user already knows: where to start, and where components are likely to be."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.core import noise
from jaxpop.core.compiling import jit
from jaxpop.core.inputs import finite_numbers
from jaxpop.core.model import Model, draw_from_prior, evaluate
from jaxpop.core.state import Block, Position, Sites, take
from jaxpop.errors import InputError
from jaxpop.population.kernel import is_finite

_DRAWS = 2048
_TRIES = 16


def checked_start(model: Model, values: Mapping[str, Any]) -> Sites:
    """A block's sites list its components, so their length is its k."""
    like, start = _example(model), {}
    for site, value in values.items():
        owner, shape = _find(like, site, "with_start")
        start[site] = given = _numbers(site, value)
        if given.shape[owner is not None :] != shape or (owner is not None and not given.ndim):
            wanted = shape if owner is None else f"(k, {', '.join(map(str, shape))})"
            raise InputError(f"The start of {site!r} has shape {given.shape}; give {wanted}.")
    for name, block in like.blocks.items():
        ks = sorted({len(start[site]) for site in block.components if site in start})
        allowed = np.flatnonzero(np.isfinite(model.log_k_priors[name]))
        if len(ks) > 1 or (ks and ks[0] not in allowed):
            raise InputError(
                f"The start gives {' and '.join(map(str, ks))} components of {name!r}. Give each "
                f"of its sites the same number, from {allowed[0]} to {allowed[-1]}."
            )
    if not _ever_finite(model, start):
        raise InputError(
            f"The start of {sorted(start)} has no finite density. Check that each value lies "
            "strictly inside its prior's range."
        )
    return start


def started(model: Model, key: Array, ks: dict[str, Array], start: Sites) -> Position:
    """A draw from the prior, with the sites of `start` in its place."""
    ks = dict(ks)
    for name, block in _example(model).blocks.items():
        for site in start.keys() & block.components.keys():
            ks[name] = jnp.int32(len(start[site]))
    return _replaced(model, model.sample_prior(key, ks), start)


def checked_births(model: Model, proposals: Mapping[str, Any]) -> Sites:
    """Draws [count, ...] of each site, from draws, a distribution, or a grid and its weights."""
    like, generator = _example(model), np.random.default_rng(0)
    births: Sites = {}
    for site, proposal in proposals.items():
        owner, shape = _find(like, site, "with_births")
        if owner is None:
            raise InputError(f"{site!r} is in no block, so it is never born. Use with_start.")
        if hasattr(proposal, "sample"):
            values = _numbers(site, proposal.sample(jax.random.key(len(births)), (_DRAWS,)))
        elif isinstance(proposal, tuple) and len(proposal) == 2 and np.ndim(proposal[1]) == 1:
            grid, weights = (_numbers(site, part) for part in proposal)
            values = _from_a_grid(site, grid, weights, generator)
        else:
            values = _numbers(site, proposal)
        if not values.ndim or values.shape[1:] != shape or not len(values):
            raise InputError(
                f"The births of {site!r} have shape {values.shape}. Give values of shape {shape} "
                "along a first axis, a NumPyro distribution, or a pair (grid, weights)."
            )
        births[site] = values[np.arange(_DRAWS) % len(values)]
    for name, block in like.blocks.items():
        if births.keys() & block.components.keys() and hinted_rows(model, name, births) is None:
            raise InputError(
                f"No birth of {sorted(births)} lies inside the prior. Check the units."
            )
    return births


def hinted_rows(model: Model, block: str, births: Sites | None) -> Sites | None:
    """Stored components with the sites of `births`, and the rest from the prior."""
    own = {s: v for s, v in (births or {}).items() if s in _example(model).blocks[block].components}
    if not own:
        return None
    rows, usable = jax.device_get(_born(block, model, own))
    return {site: values[usable] for site, values in rows.items()} if usable.any() else None


def _from_a_grid(site: str, grid: Any, weights: Any, generator: np.random.Generator) -> np.ndarray:
    if grid.shape != weights.shape or len(grid) < 2 or weights.min() < 0 or not weights.any():
        raise InputError(
            f"The births of {site!r} need a weight for each point of the grid, none negative."
        )
    order = np.argsort(grid)
    cells = generator.choice(len(grid), _DRAWS, p=weights[order] / weights.sum())
    return np.interp(
        cells + generator.uniform(-0.5, 0.5, _DRAWS), np.arange(len(grid)), grid[order]
    )


def _example(model: Model) -> Position:
    """The shapes of a position, in the user's units."""
    return jax.eval_shape(
        lambda key: model.constrain(draw_from_prior(model, key)), jax.random.key(0)
    )


def _find(like: Position, site: str, method: str) -> tuple[str | None, tuple[int, ...]]:
    """The site's block, and the shape of one of its values."""
    known: dict[str, tuple] = {name: (None, value.shape) for name, value in like.shared.items()}
    for name, block in like.blocks.items():
        known |= {site: (name, value.shape[1:]) for site, value in block.components.items()}
    if site not in known:
        raise InputError(f"{method} names {site!r}, but the model's sites are {sorted(known)}.")
    return known[site]


def _numbers(site: str, value: Any) -> Any:
    return finite_numbers(value, f"The values given for {site!r} are not all finite numbers.")


def _replaced(model: Model, position: Position, values: Sites) -> Position:
    def replaced(sites: Sites, leading: bool) -> Sites:
        new = {
            site: jnp.asarray(values[site], sites[site].dtype) for site in sites if site in values
        }
        if leading:
            new = {site: sites[site].at[: len(value)].set(value) for site, value in new.items()}
        return {**sites, **new}

    natural = model.constrain(position)
    blocks = {n: Block(b.k, replaced(b.components, True)) for n, b in natural.blocks.items()}
    return model.unconstrain(Position(blocks, replaced(natural.shared, False)))


@jit
def _ever_finite(model: Model, start: Sites) -> Array:
    def finite(key: Array) -> Array:
        ks = {name: block.k for name, block in draw_from_prior(model, key).blocks.items()}
        return is_finite(model, evaluate(model, started(model, key, ks, start)))

    return jax.lax.map(finite, noise.split(jax.random.key(0), _TRIES)).any()


@partial(jit, static_argnums=0)
def _born(block: str, model: Model, births: Sites) -> tuple[Sites, Array]:
    def born(key: Array, values: Sites) -> tuple[Sites, Array]:
        ks = {name: jnp.maximum(b.k, 1) for name, b in draw_from_prior(model, key).blocks.items()}
        first = {site: value[None] for site, value in values.items()}
        position = _replaced(model, model.sample_prior(key, ks), first)
        return take(position.blocks[block].components, 0), jnp.isfinite(model.log_prior(position))

    return jax.vmap(born)(noise.split(jax.random.key(0), _DRAWS), births)
