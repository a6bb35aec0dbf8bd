"""What jaxpop adds to NumPyro's language. It all works under NumPyro's own handlers."""

from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.primitives import Messenger

from jaxpop.caches.findings import found_once
from jaxpop.core.compiling import RUN_ONCE
from jaxpop.core.k_prior import log_k_prior_table
from jaxpop.errors import InputError
from jaxpop.frontends.numpyro.distributions import LiveDirichlet, Padded, is_marked, layers

# Keys that the primitives add to NumPyro's messages.
COUNT_OF = "jaxpop_count_of"
MEMBER_OF = "jaxpop_member_of"
PRIOR_IS_NORMALIZED = "jaxpop_prior_is_normalized"
BRIDGED = "jaxpop_bridged"
SLOTS = "jaxpop_slots"  # in place of k_max, for a run on fewer
WEIGHTS = "jaxpop_weights"
WAS_LATENT = "jaxpop_was_latent"  # as the model wrote it, before any handler outside the block


class components(numpyro.plate):
    """A plate that holds an unknown number of components, and gives their mask.

    ```python
    with jaxpop.components("pulses", 10, dist.Poisson(2.0)) as mask:
        height = numpyro.sample("height", dist.HalfNormal(5.0))
    total = jnp.where(mask, height, 0).sum()
    ```

    Sites inside are `k_max` long. The first k slots are live, and `mask` [k_max] is true for them.
    The count itself is the site `name`, and the attribute `k`.

    Args:
        name: Of the block, and of the site that holds its count.
        k_max: The most components. A run warns if the posterior reaches it.
        k_prior: Uniform if None; or weights for k_min..k_max, a mapping, a function or a
            distribution, which is cut to that range. A NumPyro distribution or an array of
            weights may depend on other sites.
        k_min: The fewest components.
        dim: The batch dimension of the slots, as in `numpyro.plate`.
    """

    def __init__(
        self, name: str, k_max: int, k_prior: Any = None, k_min: int = 0, *, dim: int | None = None
    ) -> None:
        try:
            self.log_k_prior = _log_k_prior(k_prior, k_max, k_min)
        except InputError as error:
            raise InputError(f"In the block {name!r}: {error}") from None
        prior = dist.CategoricalLogits(jnp.asarray(self.log_k_prior), validate_args=False)
        with _Listener() as heard:
            self.k = jnp.asarray(numpyro.sample(name, prior, infer={COUNT_OF: self}))
        # So it is when another kernel of NumPyro's Gibbs runs the model.
        self._is_given = heard.message["is_observed"] and BRIDGED not in heard.message
        if self.k.ndim:
            raise InputError(nesting_message(name))
        slots = int(heard.message.get(SLOTS, k_max))
        self.mask = jnp.arange(slots) < self.k
        super().__init__(f"{name}_slots", slots, dim=dim)

    def __enter__(self) -> Array:
        super().__enter__()
        return self.mask

    def process_message(self, msg: Any) -> None:
        if msg["type"] == "sample" and WEIGHTS in msg["infer"]:
            msg["fn"] = LiveDirichlet(msg["infer"][WEIGHTS], self.mask)
        super().process_message(msg)
        msg.setdefault(MEMBER_OF, []).append(self)
        if msg["type"] != "sample":
            return
        if msg["is_observed"]:
            msg["fn"] = msg["fn"].mask(self.mask_over(0))
            return
        msg[WAS_LATENT] = True
        if self._is_given and not isinstance(msg["fn"], LiveDirichlet):
            msg["fn"] = Padded(msg["fn"], self.mask_over(0))

    def postprocess_message(self, msg: Any) -> None:
        super().postprocess_message(msg)
        if msg["type"] != "sample" or WAS_LATENT not in msg or BRIDGED in msg:
            return
        # Draws pad with NaN, which would spread through `mask * value` under Predictive.
        value, fn = msg["value"], msg["fn"]
        base = layers(fn.inner if isinstance(fn, Padded) else fn)[-1]
        over_slots = isinstance(base, dist.Dirichlet) and jnp.ndim(value) < len(fn.shape())
        if over_slots or isinstance(base, LiveDirichlet):
            msg["value"] = jnp.where(self.mask, value, 0)
        elif not fn.support.is_discrete or jnp.shape(value) == fn.shape():
            padding = ~self.mask_over(fn.event_dim) & is_marked(value)
            filler = jnp.asarray(fn.support.feasible_like(value), jnp.result_type(value))
            msg["value"] = jnp.where(padding, filler, value)

    def mask_over(self, event_dim: int) -> Array:
        return self.mask.reshape((-1,) + (1,) * (event_dim - self.dim - 1))


class _Listener(Messenger):
    message: Any

    def __enter__(self) -> "_Listener":
        super().__enter__()
        return self

    def process_message(self, msg: Any) -> None:
        self.message = msg


def weights(name: str, concentration: ArrayLike = 1.0) -> Array:
    """Inside a block: Dirichlet weights of its live components, as a mixture has.

    Args:
        name: Of the site.
        concentration: A number, or one for each slot.

    Returns:
        [k_max] weights that sum to 1, with 0 in the padding.
    """
    infer = {WEIGHTS: concentration}
    return jnp.asarray(numpyro.sample(name, _NeedsBlock(name), infer=infer))


class _NeedsBlock(dist.Distribution):
    """Stands for the prior of weights until their block replaces it."""

    def __init__(self, name: str) -> None:
        self.fault = f"The weights {name!r} are in no block. Put them inside jaxpop.components."
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:  # type: ignore[override]
        raise InputError(self.fault)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        raise InputError(self.fault)


def prior_factor(name: str, log_factor: ArrayLike, *, normalized: bool = False) -> None:
    """Like `numpyro.factor`, but part of the prior, so that it is not tempered.

    Args:
        name: Of the site.
        log_factor: What to add to the log prior.
        normalized: Your word that the prior still integrates to 1 at every k. The evidence is
            refused without it.
    """
    unit = dist.Unit(log_factor)
    infer = {"is_auxiliary": True, PRIOR_IS_NORMALIZED: normalized}
    numpyro.sample(name, unit, obs=unit.sample(None), infer=infer)


def nesting_message(name: str) -> str:
    return (
        f"The block {name!r} is inside a plate or another block, which is not supported. Put "
        "plates inside the block, and give each count a block of its own."
    )


def _is_plain_distribution(value: Any) -> bool:
    """One that holds no other. As a pytree, its fields have another order in each process."""

    def is_one(node: Any) -> bool:
        return isinstance(node, dist.Distribution)

    return is_one(value) and not any(map(is_one, jax.tree.leaves(vars(value), is_leaf=is_one)))


def _compiled_whole(k_prior: Any) -> Any:
    """NumPyro's own log_prob compiles dozens of operations, one at a time."""
    if not type(k_prior).__module__.startswith("numpyro."):
        return k_prior
    log_prob = jax.jit(k_prior.log_prob, compiler_options=RUN_ONCE)
    return SimpleNamespace(support=k_prior.support, log_prob=log_prob)


def _log_k_prior(k_prior: Any, k_max: int, k_min: int) -> Any:
    """A NumPy table where the prior is a constant, else a traced one."""
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(k_prior)):
        # Under JAX 0.7, ensure_compile_time_eval would still trace a distribution's log_prob.
        with jax.core.eval_context():
            if not _is_plain_distribution(k_prior):
                return log_k_prior_table(k_prior, k_max, k_min)
            table = partial(log_k_prior_table, _compiled_whole(k_prior), k_max, k_min)
            return found_once(type(k_prior), (vars(k_prior), k_max, k_min), table)
    log_k_prior_table(None, k_max, k_min)  # checks the range
    ks = np.arange(k_min, k_max + 1)
    if isinstance(k_prior, dist.Distribution):
        log_weights = jnp.where(k_prior.support(ks), k_prior.log_prob(ks), -jnp.inf)
    else:
        log_weights = jnp.log(jnp.asarray(k_prior, float))
    if log_weights.shape != ks.shape:
        raise InputError(
            f"The prior on k has shape {log_weights.shape}; give {len(ks)} weights, one for each "
            f"k in {k_min}..{k_max}."
        )
    return jnp.concatenate([jnp.full(k_min, -jnp.inf), jax.nn.log_softmax(log_weights)])
