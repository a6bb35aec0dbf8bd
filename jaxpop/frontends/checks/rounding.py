"""Whether floats are fine enough and wide enough for a user's model.

The log density is worked out in float32 and in float64 at the same points. The second also sees
the data as they were before JAX rounded them, whether they were passed in or closed over. An
error that is the same at every point changes no probability, so only its variation counts.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.api.preparation import Review
from jaxpop.caches.findings import found_once
from jaxpop.core.precision import float64_on, is_coarse
from jaxpop.core.state import Block, Position
from jaxpop.frontends.checks.inspection import Definition
from jaxpop.frontends.fingerprint import compiled_once, compiled_quickly, detached
from jaxpop.frontends.program import Data

# A costly model gets fewer points, by the numbers that one pass over them computes.
_POINTS, _FEWEST_POINTS, _MOST_COMPUTED = 96, 12, 1e9
# Errors of this size in the log density can move a probability by about 0.04.
_TOLERANCE = 0.1
# Between two draws from the prior the density differs hugely, and only a gross error says anything
# about the posterior: one of this share of the difference, in this share of the pairs.
_GROSS, _GROSS_PAIRS = 3e-4, 0.15
_OUTLYING, _NEARBY = 10, 1e-5
_EITHER_WAY = np.array([-np.inf, np.inf], np.float32)
_LIKELIHOOD = "the likelihood"
Densities = dict[str, np.ndarray]  # by site, [points]


def review(source: Definition, data: Data) -> Review:
    """What draws from the prior show."""
    lost = source.findings.lost
    if source.float64:
        in_blocks = {site for b in source.findings.draws.blocks.values() for site in b.components}
        return Review(refusals=[_lost_mass(s, lost[s]) for s in lost if s in in_blocks])
    if source.program.is_numpy:
        return Review(wants_float64=True)
    if lost:
        return Review(True, f"the prior of {next(iter(lost))!r} has mass that float32 cannot hold")
    find = partial(_review_of_rounding, source, data)
    given = source.fingerprint, source.arguments.unrounded(data)
    return find() if source.calls_host else found_once(review, given, find)


def _review_of_rounding(source: Definition, data: Data) -> Review:
    draws, wanted = source.findings.draws, _points_for(source)
    points = _rows(draws, np.flatnonzero(~_at_limits(source, draws)[1])[:wanted])
    if not _count(points) or (errors := _errors(source, data, points)) is None:
        return Review()
    exact, error, site = errors
    gross = np.abs(np.diff(error)) > _TOLERANCE + _GROSS * np.abs(np.diff(exact))
    if len(gross) < max(wanted // 4, _FEWEST_POINTS // 2) or gross.mean() < _GROSS_PAIRS:
        return Review()
    return Review(True, f"rounding to float32 spoils the log density of {site!r}")


def doubts(source: Definition, data: Data, recorded: Position) -> list[str]:
    """What draws from the posterior show. `recorded` has leaves [populations, draws, ...]."""
    found = [_lost_mass(site, share) for site, share in source.findings.lost.items()]
    flat = jax.tree.map(
        lambda leaf: leaf.reshape(np.prod(leaf.shape[:2]), *leaf.shape[2:]), recorded
    )
    if not _count(flat):
        return found
    rows = np.linspace(0, _count(flat) - 1, _points_for(source)).astype(int)
    points = _stored(source, data, _rows(flat, rows))
    by_site, at_limits = _at_limits(source, points)
    found += _edges(source, data, points, by_site)
    if at_limits.mean() > 0.9:
        return found
    points = _rows(points, np.flatnonzero(~at_limits))
    if not source.float64 and (errors := _errors(source, data, points)) is not None:
        _, error, site = errors
        if error.std() > _TOLERANCE:
            error = _beside_steps(source, data, points, error)
        if error.std() > _TOLERANCE:
            return [
                *found,
                f"rounding to float32 puts errors of about {error.std():.2g} into the log density "
                f"of {site!r}, so pass float64=True",
            ]
    return found + list(coarse_data(source, data, points))


def _beside_steps(
    source: Definition, data: Data, points: Position, error: np.ndarray
) -> np.ndarray:
    """`error`, with each outlier's taken again a little way off.

    Rounding may put a point on the other side of a step in the density. That moves the step by a
    hair and no probability, and the error is gone nearby, where a harmful one would stay.
    """
    gaps = np.abs(error - np.median(error))
    outlying = gaps > _OUTLYING * np.median(gaps)
    nearby = jax.tree.map(
        lambda leaf: leaf + _NEARBY * (1 + abs(leaf)) if leaf.dtype.kind == "f" else leaf, points
    )
    again = _errors(source, data, nearby)
    if again is None or not len(error) == len(again[1]) == _count(points):
        return error
    return np.where(outlying, again[1], error)


def coarse_data(source: Definition, data: Data, points: Position) -> Iterator[str]:
    """Data that came as float32 have no exact twin, so they are shaken by their last bit."""

    def run(data: Data, points: Position) -> Any:
        return _by_site(source, data, points)

    points = _padded(source, points)
    closed = jax.make_jaxpr(detached(run), return_shape=True)(data, points)
    jaxpr, structure = closed[0], jax.tree.structure(closed[1])
    given = [*jaxpr.consts, *data]
    originals = [*jaxpr.consts, *source.arguments.unrounded(data)]
    if not any(map(is_coarse, originals)):
        return

    def run_on(given: list, points: Position) -> Any:
        consts, data = given[: len(jaxpr.consts)], given[len(jaxpr.consts) :]
        leaves = jax.core.eval_jaxpr(jaxpr.jaxpr, consts, *jax.tree.leaves((data, points)))
        return jax.tree.unflatten(structure, leaves)

    rng = np.random.default_rng(0)
    shaken = [
        jnp.asarray(np.nextafter(leaf, rng.choice(_EITHER_WAY, np.shape(leaf))))
        if is_coarse(original)
        else leaf
        for leaf, original in zip(given, originals, strict=True)
    ]
    given, shaken = jax.tree.map(jnp.asarray, (given, shaken))
    compiled = compiled_once(run_on, given, points)
    compared = _compared(*(jax.device_get(compiled(leaves, points)) for leaves in (shaken, given)))
    # Rounding errs by 0.29 of a step, in root mean square.
    if compared is not None and 0.29 * compared[1].std() > _TOLERANCE:
        size = max(np.abs(leaf).max() for leaf in originals if is_coarse(leaf))
        yield (
            f"data near {size:.3g} are in float32, whose steps there are too coarse for "
            f"{compared[2]!r}, so keep them as NumPy float64 and pass float64=True, or subtract an "
            "origin first"
        )


def _lost_mass(site: str, share: float) -> str:
    return (
        f"about {share:.0%} of the prior of {site!r} lies where floats cannot tell it from the "
        "edge of its support, so narrow that prior, or sample the site's logarithm or logit instead"
    )


def _edges(
    source: Definition, data: Data, points: Position, by_site: dict[str, np.ndarray]
) -> Iterator[str]:
    """The model sees a site stop at its limit, which is harmless if all is flat there."""
    rng = np.random.default_rng(0)
    for site, inwards in by_site.items():
        if not inwards.any():
            continue
        step = inwards * rng.uniform(0, 3, inwards.shape)
        moved = _stepped(points, site, step)
        before, after = (_densities(source, data, at)[_LIKELIHOOD] for at in (points, moved))
        with np.errstate(invalid="ignore"):
            if (np.abs(after - before) > _TOLERANCE).mean() > 0.02:
                yield (
                    f"the likelihood depends on values of {site!r} that floats cannot tell from "
                    f"the edge of its support, so {'' if source.float64 else 'pass float64=True, '}"
                    "narrow its prior, or use jaxpop.weights if it is a mixture's masses"
                )


def _at_limits(source: Definition, points: Position) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """By site, the way inwards (1 or -1) of each live number at a limit; the points with any."""
    by_site, anywhere = {}, np.zeros(_count(points), bool)
    owners: list[tuple[Any, Any]] = [(points.shared, np.ones_like(anywhere))]
    owners += [(b.components, np.arange(b.k_max) < b.k[:, None]) for b in points.blocks.values()]
    for sites, live in owners:
        for site in sorted(sites.keys() & source.findings.limits.keys()):
            (low, high), values = source.findings.limits[site], sites[site]
            inwards = (values < low + 1).astype(int) - (values > high - 1)
            by_site[site] = inwards * live.reshape(live.shape + (1,) * (values.ndim - live.ndim))
            anywhere |= by_site[site].reshape(len(anywhere), -1).any(axis=1)
    return by_site, anywhere


def _errors(
    source: Definition, data: Data, points: Position
) -> tuple[np.ndarray, np.ndarray, str] | None:
    rounded, originals = _densities(source, data, points), source.arguments.unrounded(data)
    wide = jax.tree.map(
        lambda leaf: leaf.astype(float if leaf.dtype.kind == "f" else leaf.dtype), points
    )
    with float64_on(thorough=False):
        try:
            exact = _densities(source, tuple(map(jnp.asarray, originals)), wide)
        except (TypeError, jax.errors.JaxRuntimeError):
            return None  # The model insists on float32, in a loop's carry or a callback.
    return _compared(rounded, exact)


def _compared(rough: Densities, exact: Densities) -> tuple[np.ndarray, np.ndarray, str] | None:
    """Where both are finite: the exact log density, its error, and the site that errs most."""
    finite = np.all([np.isfinite(part) for both in (rough, exact) for part in both.values()], 0)
    if finite.sum() < 2:
        return None
    errors = {site: rough[site][finite].astype(float) - exact[site][finite] for site in exact}
    # The likelihood counts as the sampler adds it up. Its sites are there to be named.
    sites = [site for site in errors if site != _LIKELIHOOD]
    counted = [site for site in errors if not site.startswith("?")]
    worst = max(sites, key=lambda site: (errors[site].std(), abs(exact[site][finite]).mean()))
    total = np.sum([exact[site][finite] for site in counted], axis=0, dtype=float)
    return total, np.sum([errors[site] for site in counted], axis=0), worst.removeprefix("?")


def _by_site(source: Definition, data: Data, points: Position) -> dict[str, Array]:
    def at(position: Position) -> dict[str, Array]:
        trace = source.program.evaluate(source.arguments.joined(data), position, None)
        terms = {f"?{site}": part.sum() for site, part in trace.log_likelihoods.items()}
        priors = {s: part.sum() for s, part in (trace.log_priors | trace.prior_factors).items()}
        return {**priors, **terms, _LIKELIHOOD: sum(terms.values(), jnp.zeros(()))}

    return lax.map(at, points)


def _densities(source: Definition, data: Data, points: Position) -> Densities:
    count, points = _count(points), _padded(source, points)
    compiled = compiled_once(lambda *given: _by_site(source, *given), data, points)
    return {site: np.asarray(part)[:count] for site, part in compiled(data, points).items()}


def _stored(source: Definition, data: Data, recorded: Position) -> Position:
    def stored(data: Data, recorded: Position) -> Position:
        call = source.arguments.joined(data)
        return jax.vmap(lambda draw: source.program.unconstrain(call, draw))(recorded)

    compiled = compiled_quickly(f"stored {source.fingerprint}", stored, data, recorded)
    return jax.device_get(compiled(data, recorded))


def _stepped(points: Position, site: str, step: np.ndarray) -> Position:
    def changed(sites: dict) -> dict:
        return {
            name: value + step.astype(value.dtype) if name == site else value
            for name, value in sites.items()
        }

    blocks = {name: Block(b.k, changed(b.components)) for name, b in points.blocks.items()}
    return Position(blocks, changed(points.shared))


def _count(points: Position) -> int:
    return len(jax.tree.leaves(points)[0])


def _rows(points: Position, rows: np.ndarray) -> Position:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], points)


def _points_for(source: Definition) -> int:
    return int(np.clip(_MOST_COMPUTED / source.findings.arithmetic, _FEWEST_POINTS, _POINTS))


def _padded(source: Definition, points: Position) -> Position:
    """Always as many, so that one compiled program serves."""
    return _rows(points, np.arange(_points_for(source)) % _count(points))
