"""Jumps and walks with every linear coefficient integrated out, and then drawn together."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxpop.core import noise
from jaxpop.core.metropolis import accept
from jaxpop.core.model import Model, k_range
from jaxpop.core.state import Position, PyTree, Rung, put, select, take
from jaxpop.moves.birth_death import move_label
from jaxpop.moves.linear.surrogate import Coefficients, Surrogate
from jaxpop.moves.proposal import Proposal, Proposed
from jaxpop.structure.layout import Layout

# Of births, and again of deaths; and of both at once, which serves where k can hardly change.
_JUMP_SHARE, _LEAP_SHARE = 0.18, 0.3
_LOG_STEPS = (-5.0, 0.0)  # of a walk, in stored coordinates
# The most that rounding may add to the integrated log density.
_MOST_ROUNDING = 0.03


class _Fit(NamedTuple):
    """The coefficients' normal given the places: precision = factor × factorᵀ."""

    factor: Array
    white: Array  # factor⁻¹ × precision × mean
    log_integral: Array


class _Places(NamedTuple):
    """A component keeps its slot, so the live slots are any k of them."""

    rows: Array  # [k_max, numbers]
    live: Array  # [k_max]
    log_places: Array  # [k_max]
    gram: Array  # design × designᵀ
    pulls: Array  # design × target
    fit: _Fit


@dataclass(frozen=True)
class CollapsedSteps(Proposal):
    """Move one block's places under the `Surrogate`, and then draw all the coefficients from it.

    That is reversible for the surrogate s, so ratio = s(old) / s(new).
    With the likelihood's and the prior's terms it comes to 1 where the surrogate is exact.
    """

    layout: Layout
    linear: Coefficients
    block: int  # in the layout
    steps: int = 64

    @property
    def labels(self) -> tuple[str, ...]:
        return (move_label("collapsed steps", self.layout.blocks[self.block].name),)

    def propose(
        self, key: Array, position: Position, model: Model, rung: Rung, tuning: PyTree
    ) -> Proposed:
        layout, linear, block = self.layout, self.linear, self.layout.blocks[self.block]
        steps_key, draw_key, shuffle_key = noise.split(key, 3)
        surrogate = Surrogate(model, layout, linear, position, rung.inverse_temperature)
        point, table = layout.point(position), jnp.asarray(model.log_k_priors[block.name])
        width, others = len(linear.blocks[self.block]), surrogate.live(point)
        first = sum(
            b.k_max * len(own)
            for b, own in zip(layout.blocks[: self.block], linear.blocks, strict=False)
        )
        is_place, (low, high) = (
            np.array(block.coordinates.bounded),
            k_range(model, rung, block.name),
        )

        log_volume = jnp.log(np.sqrt(2 * np.pi) * surrogate.deviations[first : first + width]).sum()

        def live_coefficients(live: Array) -> Array:
            return others.at[first : first + block.k_max * width].set(live.repeat(width))

        def fitted(gram: Array, pulls: Array, live: Array) -> _Fit:
            centres = jnp.where(live_coefficients(live), surrogate.centres, 0)
            factor = lax.linalg.cholesky(gram + jnp.eye(len(gram)), symmetrize_input=False)
            white = solve_triangular(factor, pulls + centres, lower=True)
            volume = jnp.log(jnp.diagonal(factor)).sum()
            return _Fit(factor, white, (white @ white - centres @ centres) / 2 - volume)

        def step(carry: tuple[_Places, Array], given: tuple) -> tuple[tuple[_Places, Array], None]:
            (old, design), ((kind, pick, reach), uniforms, normals, accept_key) = carry, given
            born, dies, k = kind < _JUMP_SHARE, kind > 1 - _JUMP_SHARE, old.live.sum()
            chosen = jnp.where(born, ~old.live, old.live & (jnp.cumsum(old.live) > pick * k))
            slot, new_k = jnp.argmax(chosen), k + born - dies
            scale = jnp.exp(_LOG_STEPS[0] + np.ptp(_LOG_STEPS) * reach)
            leaps, before = jnp.abs(kind - 0.5) < _LEAP_SHARE / 2, take(old.rows, slot)
            anywhere = jnp.log(uniforms / (1 - uniforms))
            row = jnp.where(born | leaps, anywhere, before + scale * normals)
            row = jnp.where(is_place & ~dies, row, before)

            at = first + slot * width + jnp.arange(width)
            own = jnp.where(dies, 0, surrogate.design_of(block, row))
            products = (own @ design.T).at[:, at].set(own @ own.T)
            gram = old.gram.at[at].set(products).at[:, at].set(products.T)
            pulls, live = old.pulls.at[at].set(own @ surrogate.target), put(old.live, slot, ~dies)
            log_place = surrogate.log_place(block, row)
            rows, log_places = put((old.rows, old.log_places), slot, (row, log_place))
            new = _Places(rows, live, log_places, gram, pulls, fitted(gram, pulls, live))

            # A new place is uniform between its bounds.
            log_slopes = block.coordinates.log_slopes(jnp.stack([before, row])).sum(axis=1)
            terms = {
                "integral": new.fit.log_integral - old.fit.log_integral,
                "place": jnp.where(dies, 0, log_place)
                - jnp.where(born, 0, take(old.log_places, slot)),
                "k": take(table, new_k) - take(table, k),
                "uniform": (dies | leaps) * log_slopes[0] - (born | leaps) * log_slopes[1],
                "volume": (new_k - k) * log_volume,
            }
            within = chosen.any() & (low <= new_k) & (new_k <= high)
            accepted = accept(accept_key, terms, allowed=within)[0]
            design = design.at[at].set(jnp.where(accepted, own, design[at]))
            return (select(accepted, new, old), design), None

        def log_density(places: _Places, design: Array, values: Array) -> Array:
            own = surrogate.log_density(design, values, live_coefficients(places.live))
            return own + jnp.where(places.live, places.log_places, 0).sum()

        rows, live, design = (
            point.rows[block.name],
            position.blocks[block.name].mask,
            surrogate.design(point),
        )
        log_places = jax.vmap(lambda row: surrogate.log_place(block, row))(rows)
        gram, pulls = design @ design.T, design @ surrogate.target
        old = _Places(rows, live, log_places, gram, pulls, fitted(gram, pulls, live))
        before = log_density(old, design, linear.of(layout, point))
        (new, design), _ = lax.scan(step, (old, design), self._randomness(steps_key))

        spread = noise.normal(draw_key, pulls.shape)
        values = solve_triangular(new.fit.factor, new.fit.white + spread, trans=1, lower=True)
        values *= surrogate.deviations
        moved = linear.put(layout, point.with_rows(block.name, new.rows), values)
        order = jnp.argsort(jnp.where(new.live, noise.uniform(shuffle_key, live.shape), 2))
        k = new.live.sum(dtype=jnp.int32)
        moved = moved.with_rows(block.name, take(moved.rows[block.name], order), k)
        log_ratio = before - log_density(new, design, values)
        log_ratio += take(table, point.ks[block.name]) - take(table, k)
        rounding = jnp.finfo(values.dtype).eps * (surrogate.target @ surrogate.target)
        allowed = jnp.isfinite(log_ratio) & (rounding < _MOST_ROUNDING)
        return Proposed(layout.position(moved), {"surrogate": log_ratio}, allowed=allowed)

    def _randomness(self, key: Array) -> tuple:
        keys, size = noise.split(key, 4), self.layout.blocks[self.block].coordinates.size
        return (
            tuple(noise.uniform(keys[0], (3, self.steps))),
            noise.uniform(keys[1], (self.steps, size)),
            noise.normal(keys[2], (self.steps, size)),
            noise.split(keys[3], self.steps),
        )
