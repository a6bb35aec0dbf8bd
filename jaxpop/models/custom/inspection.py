"""A first look at a user's model: its blocks, the widths of its priors, and its mistakes."""

import hashlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import logsumexp

from jaxpop.core import noise
from jaxpop.core.k_prior import log_k_prior_table
from jaxpop.core.state import Block, Position, Sites, take
from jaxpop.errors import InputError
from jaxpop.models.custom.program import Arguments, Data, Program, Trace

_DRAWS = 1024
_PROBES = 48
_KEPT_PROGRAMS = 64
_compiled: dict[str, Any] = {}


@dataclass(frozen=True)
class Definition:
    """The static part of a model. Two are equal if they compute the same thing.

    The user's function cannot key the compiled programs: it may read a global that has changed.
    """

    program: Program = field(compare=False, repr=False)
    arguments: Arguments = field(compare=False, repr=False)
    fingerprint: str
    blocks: tuple[str, ...]
    shared_size: int  # how many stored numbers belong to no block
    slot_axes: tuple[tuple[str, int], ...]
    improper: tuple[str, ...]  # sites with no density to draw from
    unnormalized: tuple[str, ...]  # factors of the prior whose integral is not known


class Inspection(NamedTuple):
    source: Definition
    log_k_priors: tuple[Array, ...]
    spreads: Sites


class _Probes(NamedTuple):
    ks: dict[str, Array]  # [probes]
    leaks: dict[str, Sites]  # by output, then by padded site: [probes]
    nan: Sites  # by density: [probes]


def inspect_model(program: Program, arguments: Arguments, data: Data) -> Inspection:
    traces: list[Trace] = []

    def look(data: Data) -> tuple[Position, Array, Sites, _Probes]:
        call = arguments.joined(data)

        def draw(key: Array) -> tuple[Position, Array, Sites]:
            traces.append(trace := program.draw(call, key, None))
            if not trace.log_priors:
                raise InputError("The model has no parameter to sample. Give it a latent site.")
            log_prior = sum(density.sum() for density in trace.log_priors.values())
            return trace.stored, jnp.isfinite(log_prior), trace.log_k_priors

        positions, finite, tables = jax.vmap(draw)(noise.split(jax.random.key(0), _DRAWS))
        first = jax.tree.map(lambda leaf: leaf[:_PROBES], (positions, tables))
        probes = lax.map(lambda row: _probe(program, call, *row), (*first, jnp.arange(_PROBES)))
        return positions, finite, tables, probes

    lowered = jax.jit(look).lower(data)
    trace = traces[0]
    blocks, factors = tuple(trace.log_k_priors), tuple(trace.unnormalized)
    described = [lowered.as_text(), lowered.out_tree, blocks, factors, trace.improper]
    fingerprint = hashlib.sha256(repr([*described, arguments.data_at]).encode()).hexdigest()
    if fingerprint not in _compiled:
        if len(_compiled) >= _KEPT_PROGRAMS:
            del _compiled[next(iter(_compiled))]
        # It runs once, so optimising it would take longer than it saves.
        options: Any = {"xla_backend_optimization_level": 0}
        _compiled[fingerprint] = lowered.compile(options)
    positions, finite, tables, probes = jax.device_get(_compiled[fingerprint](data))
    _refuse_leaks(probes)
    _refuse_nan(probes)
    source = Definition(
        program,
        arguments,
        fingerprint,
        blocks,
        shared_size=sum(values[0].size for values in positions.shared.values()),
        slot_axes=tuple(trace.slot_axes.items()),
        improper=tuple(trace.improper),
        unnormalized=factors,
    )
    return Inspection(
        source,
        tuple(jnp.asarray(_marginal(trace.log_k_priors[name], tables[name])) for name in blocks),
        _spreads(positions, finite),
    )


def _probe(program: Program, call: Any, position: Position, tables: Sites, index: Array) -> _Probes:
    """Evaluate with each site's padding shown in turn. Every other probe has the least k."""
    for number, (name, block) in enumerate(position.blocks.items()):
        lowest = jnp.argmax(jnp.isfinite(tables[name])).astype(jnp.int32)
        k = jnp.where((index >> number % 4) % 2 == 0, lowest + (index % 3 == 1), block.k)
        position = position.with_block(name, Block(jnp.minimum(k, block.k_max), block.components))
    padded = [site for block in position.blocks.values() for site in block.components]

    def outputs(shown: Array) -> tuple[Sites, Sites]:
        exposed = {site: shown == number for number, site in enumerate(padded)}
        trace = program.evaluate(call, position, exposed)
        densities = {**trace.log_priors, **trace.prior_factors, **trace.log_likelihoods}
        for site, value in trace.observed.items():
            # NumPyro reads a NaN in the data as a value outside the support.
            unusable = jnp.isnan(value).any() & jnp.isinf(densities[site])
            densities[site] = jnp.where(unusable, jnp.nan, densities[site])
        for site, floor in trace.floors.items():
            densities[site] = jnp.maximum(densities[site], floor)
        # A derived site with an axis of slots may hold padding; its reader has the mask.
        slots = {block.k_max for block in position.blocks.values()}
        derived = {
            site: value
            for site, value in trace.recorded.shared.items()
            if site not in densities and not slots & set(value.shape)
        }
        return densities, derived

    densities, derived = jax.vmap(outputs)(jnp.arange(-1, len(padded)))
    leaks = {
        output: {
            site: ~jnp.isclose(values[0], values[number + 1], 1e-5, 1e-5, equal_nan=True).all()
            for number, site in enumerate(padded)
        }
        for output, values in {**densities, **derived}.items()
    }
    nan = {site: jnp.isnan(values).any() for site, values in take(densities, 0).items()}
    return _Probes({name: block.k for name, block in position.blocks.items()}, leaks, nan)


def _refuse_leaks(probes: _Probes) -> None:
    for output, by_site in probes.leaks.items():
        if sites := [site for site, leaked in by_site.items() if leaked.any()]:
            raise InputError(
                f"{output!r} depends on the padding of {', '.join(map(repr, sites))}: components "
                "that do not exist would count. Leave them out with the block's mask, as in "
                "jnp.where(mask, value, 0).sum()."
            )


def _refuse_nan(probes: _Probes) -> None:
    for site, nan in probes.nan.items():
        if nan.all():
            raise InputError(
                f"The log density of {site!r} is NaN at each of {_PROBES} draws from the prior. "
                "Check its data for NaN, and its parameters for values out of range."
            )
        for block, ks in probes.ks.items():
            if (ks == 0).any() and nan[ks == 0].all():
                raise InputError(
                    f"The log density of {site!r} is NaN when {block!r} has no component. Define "
                    "it there, or set k_min=1."
                )


def _marginal(table: Any, drawn: np.ndarray) -> np.ndarray:
    """log p(k), averaged over the prior of whatever it depends on."""
    if isinstance(table, np.ndarray):
        return table
    log_weights = logsumexp(np.where(np.isnan(drawn), -np.inf, drawn).astype(float), axis=0)
    log_k_prior_table(np.isfinite(log_weights), len(log_weights) - 1)  # refuses gaps
    return log_weights - logsumexp(log_weights)


def _spreads(positions: Position, finite: np.ndarray) -> Sites:
    """A robust standard deviation of each stored number, pooled over a block's slots."""
    rows = finite if finite.sum() > 10 else slice(None)
    draws = {site: values[rows] for site, values in positions.shared.items()}
    for block in positions.blocks.values():
        for site, values in block.components.items():
            draws[site] = values[rows].reshape(-1, *values.shape[2:])
    spreads = {}
    for site, values in draws.items():
        low, high = np.quantile(np.nan_to_num(values).astype(float), [0.16, 0.84], axis=0)
        spreads[site] = jnp.asarray(np.where(high > low, (high - low) / 2, 1), values.dtype)
    return spreads
