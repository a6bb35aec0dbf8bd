"""One latent site: whether it can be sampled, its coordinates, and draws from its prior."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.transforms import biject_to

from jaxpop.core import noise
from jaxpop.core.state import take
from jaxpop.errors import InputError
from jaxpop.models.custom.program import without_overflow

_WRAPPERS = (dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution)


def layers(fn: Any) -> list[Any]:
    """The distribution and each one that it wraps, innermost last."""
    return [fn, *layers(fn.base_dist)] if isinstance(fn, _WRAPPERS) else [fn]


class Latent:
    """A block's site is stored with its slots first; `slot_dim` is their batch dimension."""

    def __init__(self, msg: Any, slot_dim: int | None) -> None:
        self.name, fn = msg["name"], msg["fn"]
        if self.name.endswith("_unobserved") and isinstance(fn, dist.MaskedDistribution):
            # `obs_mask` masks the entries that the model never reads; any prior will do for them.
            fn = fn.base_dist
        shape = msg["kwargs"].get("sample_shape", ())
        self.fn = fn.expand_by(shape) if shape else fn
        self.base = layers(fn)[-1]
        self.axis = None if slot_dim is None else len(self.fn.batch_shape) + slot_dim
        masked = any(isinstance(layer, dist.MaskedDistribution) for layer in layers(fn))
        self.improper = masked or isinstance(self.base, dist.ImproperUniform)
        self._check(msg)
        try:
            self.transform = biject_to(self.fn.support)
        except NotImplementedError:
            self._refuse(f"has the support {self.fn.support}", "Reparameterise it")

    def _check(self, msg: Any) -> None:
        if msg["value"] is not None:
            self._refuse(
                "gets its value from scan, cond or substitute",
                "Sample it outside the control flow, or fix it with handlers.condition",
            )
        if isinstance(self.base, dist.Delta):
            self._refuse("has a Delta distribution", "Use numpyro.deterministic")
        if self.fn.support.is_discrete:
            self._refuse("is discrete", "Sum it out, for instance with dist.MixtureSameFamily")
        if msg["scale"] is not None:
            self._refuse("is latent and scaled", "Put handlers.scale around observed sites only")
        if self.improper and self.axis is not None:
            self._refuse(
                "is in a block and has an improper or masked prior",
                "p(k) needs a proper one, and the block does its own masking",
            )

    def _refuse(self, fault: str, cure: str) -> None:
        raise InputError(f"The site {self.name!r} {fault}, which is not supported. {cure}.")

    def slots_first(self, value: Array) -> Array:
        return value if self.axis is None else jnp.moveaxis(value, self.axis, 0)

    def slots_in_place(self, value: Array) -> Array:
        return value if self.axis is None else jnp.moveaxis(value, 0, self.axis)

    def unconstrain(self, natural: Array) -> Array:
        return self.slots_first(self.transform.inv(self.slots_in_place(natural)))

    def constrain(self, stored: Array) -> tuple[Array, Array]:
        """The value as the model takes it, and the stored value's log density, [k_max] or []."""
        free = self.slots_in_place(stored)
        value = self.transform(free)
        log_density = self.fn.log_prob(value)
        log_jacobian = self.transform.log_abs_det_jacobian(free, value)
        event_axes = tuple(range(len(self.fn.batch_shape), jnp.ndim(log_jacobian)))
        log_density = without_overflow(log_density + jnp.sum(log_jacobian, event_axes), value)
        if self.axis is None:
            return value, log_density.sum()
        return value, self.slots_first(log_density).reshape(len(stored), -1).sum(axis=1)

    def draw(self, key: Array, slot: Array | None = None) -> Array:
        """A stored value from the prior: all of it, or one slot's."""

        def part(value: Any) -> Array:
            value = self.slots_first(value)
            return value if slot is None else take(value, slot)

        if self.improper:
            return 4 * noise.uniform(key, tuple(self.transform.inverse_shape(self.fn.shape()))) - 2
        if type(self.base) in _DIRECT:
            names, sample = _DIRECT[type(self.base)]
            values = [jnp.asarray(getattr(self.base, name), float) for name in names]
            return sample(key, *(part(jnp.broadcast_to(v, self.fn.shape())) for v in values))
        try:
            return part(self.transform.inv(self.fn.sample(key))).astype(float)
        except NotImplementedError:
            raise InputError(
                f"The prior of {self.name!r} has no `sample`, which starts and births need. Add "
                "one, or use dist.ImproperUniform with jaxpop.prior_factor."
            ) from None


def _normal(key: Array, loc: Array, scale: Array) -> Array:
    return loc + scale * noise.normal(key, loc.shape)


def _logistic(key: Array, like: Array) -> Array:
    uniform = noise.uniform(key, like.shape)
    return jnp.log(uniform) - jnp.log1p(-uniform)


def _logit_beta(key: Array, first: Array, second: Array) -> Array:
    logs = noise.log_gamma(key, jnp.stack([first, second]))
    return logs[0] - logs[1]


# Common priors are drawn straight in stored coordinates. That cannot underflow at the edge of the
# support, draws one slot alone, and compiles in a fraction of the time of jax.random's samplers.
_DIRECT: dict[type, tuple[tuple[str, ...], Callable[..., Array]]] = {
    dist.Normal: (("loc", "scale"), _normal),
    dist.LogNormal: (("loc", "scale"), _normal),
    dist.Uniform: (("low",), _logistic),
    dist.Beta: (("concentration1", "concentration0"), _logit_beta),
    dist.Gamma: (
        ("concentration", "rate"),
        lambda key, shape, rate: noise.log_gamma(key, shape) - jnp.log(rate),
    ),
    dist.InverseGamma: (
        ("concentration", "rate"),
        lambda key, shape, rate: jnp.log(rate) - noise.log_gamma(key, shape),
    ),
    dist.Exponential: (
        ("rate",),
        lambda key, rate: jnp.log(-jnp.log(noise.uniform(key, rate.shape)) / rate),
    ),
    dist.HalfNormal: (
        ("scale",),
        lambda key, scale: jnp.log(scale * jnp.abs(noise.normal(key, scale.shape))),
    ),
}
