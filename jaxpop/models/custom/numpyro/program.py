"""A NumPyro model as a jaxpop model."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpop.core import noise
from jaxpop.core.state import Position, Sites, put
from jaxpop.errors import InputError
from jaxpop.models.custom.model import CustomModel, build_model
from jaxpop.models.custom.numpyro.handler import Bridge, sites_of
from jaxpop.models.custom.numpyro.sites import Latent
from jaxpop.models.custom.program import Flags, Program, Trace


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> CustomModel:
    """`model(*args, **kwargs)` as a model for `jaxpop.sample`.

    Latent sites are the prior. Observed sites and `numpyro.factor` are the likelihood, which
    alone is tempered. Mark what there is an unknown number of with `jaxpop.components`.
    """
    if not callable(model):
        raise InputError(
            f"{model!r} is not a NumPyro model. Pass the function itself, then its arguments: "
            "from_numpyro(model, data)."
        )
    return build_model(NumPyroProgram(model), args, kwargs)


@dataclass(frozen=True)
class NumPyroProgram(Program):
    model: Callable[..., Any]

    def evaluate(self, call: tuple[tuple, dict], position: Position, exposed: Flags) -> Trace:
        def stored(site: Latent, block: str | None) -> Array:
            return sites_of(position, block)[site.name]

        return self._run(call, Bridge(_counts(position), stored, exposed))

    def draw(self, call: tuple[tuple, dict], key: Array, ks: dict[str, Array] | None) -> Trace:
        keys = (noise.fold_in(key, index) for index in count())

        def draw_k(block: str, log_k_prior: Any) -> Array:
            return noise.choose(next(keys), jnp.asarray(log_k_prior)) if ks is None else ks[block]

        return self._run(call, Bridge(draw_k, lambda site, _: site.draw(next(keys))))

    def draw_component(
        self, call: tuple[tuple, dict], key: Array, position: Position, block: str, slot: Array
    ) -> Sites:
        drawn: Sites = {}

        def stored(site: Latent, owner: str | None) -> Array:
            values = sites_of(position, owner)[site.name]
            if owner != block:
                return values
            drawn[site.name] = site.draw(noise.fold_in(key, len(drawn)), slot)
            return put(values, slot, drawn[site.name])

        self._run(call, Bridge(_counts(position), stored))
        return drawn

    def unconstrain(self, call: tuple[tuple, dict], natural: Position) -> Position:
        def stored(site: Latent, block: str | None) -> Array:
            return site.unconstrain(sites_of(natural, block)[site.name])

        return self._run(call, Bridge(_counts(natural), stored)).stored

    def _run(self, call: tuple[tuple, dict], bridge: Bridge) -> Trace:
        with bridge:
            self.model(*call[0], **call[1])
        for name, block in bridge.trace.stored.blocks.items():
            if not block.components:
                raise InputError(f"The block {name!r} has no latent site. Sample one inside it.")
        return bridge.trace


def _counts(position: Position) -> Callable[[str, Any], Array]:
    return lambda block, _: position.blocks[block].k
