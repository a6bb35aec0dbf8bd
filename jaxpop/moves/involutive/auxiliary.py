"""The auxiliary variables of a user's jump, in whichever form they were given."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import biject_to

from jaxpop.core import noise
from jaxpop.core.state import Sites
from jaxpop.errors import InputError


def given_sites(auxiliary: Any, sites: Sites) -> Any:
    is_function = callable(auxiliary) and not isinstance(auxiliary, Distribution)
    return auxiliary(sites) if is_function else auxiliary


def draw(key: Array, auxiliary: Any) -> Any:
    if auxiliary is None:
        return None
    if isinstance(auxiliary, Mapping):
        parts = enumerate(auxiliary.items())
        return {name: draw(noise.fold_in(key, index), part) for index, (name, part) in parts}
    if isinstance(auxiliary, Distribution):
        _check_support(auxiliary)
        return auxiliary.sample(key)
    if isinstance(auxiliary, tuple) and len(auxiliary) == 2 and all(map(_is_function, auxiliary)):
        return jax.tree.map(jnp.asarray, auxiliary[0](key))
    raise InputError(
        f"A jump's auxiliary is {auxiliary!r}. Give a NumPyro distribution, a dict of them, or a "
        "pair of functions (sample, log_density)."
    )


def log_density(values: Any, auxiliary: Any) -> Array:
    if auxiliary is None:
        return jnp.zeros(())
    if isinstance(auxiliary, Mapping):
        parts = (log_density(values[name], part) for name, part in auxiliary.items())
        return sum(parts, jnp.zeros(()))
    if isinstance(auxiliary, Distribution):
        return jnp.where(auxiliary.support(values), auxiliary.log_prob(values), -jnp.inf).sum()
    return jnp.sum(auxiliary[1](values))


def _is_function(candidate: Any) -> bool:
    return callable(candidate) and not isinstance(candidate, Distribution)


def _check_support(auxiliary: Distribution) -> None:
    if auxiliary.support.is_discrete:
        return
    try:
        full = tuple(biject_to(auxiliary.support).inverse_shape(auxiliary.shape()))
    except NotImplementedError:
        full = None
    if full != auxiliary.shape():
        raise InputError(
            f"An auxiliary on {auxiliary.support} has more numbers than degrees of freedom, so it "
            "has no Jacobian. Draw free numbers, such as Betas for a Dirichlet."
        )
