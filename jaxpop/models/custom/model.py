"""The model that `from_numpyro` and `from_functions` return."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxpop.api.precision import in_float64, release_conversions
from jaxpop.api.preparation import Review
from jaxpop.core import noise
from jaxpop.core.model import Model
from jaxpop.core.state import Block, Position, Sites, select
from jaxpop.errors import InputError
from jaxpop.models.custom import rounding
from jaxpop.models.custom.answers.fit import CustomFit, context_of
from jaxpop.models.custom.fingerprint import detached, kept
from jaxpop.models.custom.inspection import Definition, inspect_model, traced_once
from jaxpop.models.custom.moves.schedule import default_sweep, weighted
from jaxpop.models.custom.program import Arguments, Data, Program
from jaxpop.models.custom.structure.discovery import discover
from jaxpop.models.custom.warmup import hints
from jaxpop.models.custom.warmup.learning import LearningSweep
from jaxpop.moves.coordinates import numbers_of, with_numbers
from jaxpop.moves.gradients.warm_start import WarmStart
from jaxpop.population.schedule import Schedule

Result = TypeVar("Result")
# Sums of a few points each resolve a ratio as well as single points, and keep the state small.
_MOST_TERMS = 256
_NEEDS_CONCRETE_VALUES = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_TRACED = re.compile("Tracer|Traced")


class _Densities(NamedTuple):
    log_prior: Array
    log_prior_weight: Array
    log_likelihood: Array  # [terms]
    by_slot: dict[str, Array]  # by block: each component's own log prior, [k_max]
    natural: Position
    recorded: Position


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class CustomModel(Model):
    """A user's model in unconstrained coordinates, with moves that need no derivation."""

    data: Data
    tables: tuple[Array, ...]  # log p(k) for each block
    spreads: Sites
    source: Definition = field(metadata={"static": True})
    added_moves: tuple[Schedule, ...] = field(default=(), metadata={"static": True})
    warm_start: WarmStart | None = field(default=None, metadata={"static": True})
    start: Sites | None = None
    births: Sites | None = None

    def with_start(self, **values: Any) -> "CustomModel":
        """Start half of the chains at these values of some sites, in the model's own units.

        A block's sites take a value for each component. The other chains start from the prior,
        so that the verdict still compares different starts.
        """
        return replace(self, start=hints.checked_start(self, values))

    def with_births(self, **proposals: Any) -> "CustomModel":
        """Aim part of the search and of the births at likely values of a block's sites.

        Each is an array of values, a NumPyro distribution, or a pair (grid, weights) such as a
        periodogram. A poor one costs time, but does not change the posterior.
        """
        return replace(self, births=hints.checked_births(self, proposals))

    def with_moves(self, moves: "Schedule | Mapping[Any, float]") -> "CustomModel":
        """Add `moves` to each sweep. A mapping gives each move's mean number of tries."""
        return replace(self, added_moves=(*self.added_moves, weighted(moves)))

    def with_warm_start(
        self, steps: int = 200, optimizer: optax.GradientTransformation | None = None
    ) -> "CustomModel":
        """Start each chain `steps` of an Optax optimiser uphill from its draw from the prior."""
        if fault := _derivative_faults(self).reverse:
            raise InputError(f"A warm start needs a gradient, and {fault}. Leave it out.")
        return replace(self, warm_start=WarmStart(steps, optimizer))

    def with_traced_arguments(self, args: tuple, kwargs: dict) -> "CustomModel":
        """The same model on arguments that a caller's jit has traced. They are not checked."""
        arguments, data = Arguments.split(args, kwargs, traced=bool(self.data))
        fingerprint = f"{self.source.fingerprint} with data at {arguments.data_at}"
        source = replace(self.source, arguments=arguments, fingerprint=fingerprint)
        return replace(self, data=data, source=source)

    @property
    def log_k_priors(self) -> dict[str, Array]:
        return dict(zip(self.source.blocks, self.tables, strict=True))

    @property
    def has_proper_prior(self) -> bool:
        return not self.source.improper and not self.source.unnormalized

    @property
    def differentiable(self) -> bool:
        """Whether the densities have derivatives in both forward and reverse mode."""
        return not any(_derivative_faults(self))

    @property
    def has_gradient(self) -> bool:
        """Whether they have one in reverse mode, which is all that `odeint` gives, for one."""
        return not _derivative_faults(self).reverse

    @property
    def costly(self) -> bool:
        """Whether the likelihood runs on the host, where each call counts."""
        return self.source.calls_host

    # What `sample` asks before and after a run: see `jaxpop.api.preparation.Reviewed`.

    def review(self) -> Review:
        source = self.source
        faults = [] if source.program.is_numpy else list(filter(None, _derivative_faults(self)))
        notes = [
            f"Moves that need derivatives are left out, since {fault}." for fault in faults[:1]
        ]
        return rounding.review(source, self.data)._replace(notes=notes)

    def in_current_precision(self) -> "CustomModel":
        source = self.source
        if source.float64 != in_float64():
            call = source.arguments.joined(source.arguments.unrounded(self.data))
            built = build_model(source.program, *call)
            added = "added_moves", "warm_start", "start", "births"
            return replace(built, **{name: getattr(self, name) for name in added})
        data = tuple(map(jnp.asarray, source.arguments.originals))
        if (
            traced_once(source.program, source.arguments, data)[0].contents
            != source.findings.contents
        ):
            raise InputError(
                "The model's function no longer computes what it did when the model was built: it "
                "reads a variable that has changed since, or draws random numbers of its own. Pass "
                "such values as arguments, or build the model again."
            )
        return self

    @property
    def built_in_float64(self) -> bool:
        return self.source.float64

    def running(self) -> AbstractContextManager:
        return self.source.program.running()

    def doubts(self, draws: Position) -> list[str]:
        return rounding.doubts(self.source, self.data, draws)

    def default_moves(self, tempered: bool) -> Sequence[Schedule]:
        return [*default_sweep(self, tempered), *self.added_moves]

    def guided_moves(self, automatic: bool, on_cpu: bool) -> Sequence[Schedule]:
        layout = discover(self, branching=automatic and on_cpu)
        choices = sum(np.isfinite(table).sum() for table in self.tables[:1])
        sweep = LearningSweep(layout, automatic and bool(choices > 1), automatic and on_cpu)
        return [sweep, *self.added_moves]

    def result(self) -> tuple[Any, str, dict[str, Any]]:
        return CustomFit, "model", context_of(self)

    def sample_prior(self, key: Array, ks: dict[str, Array]) -> Position:
        return _draw(self.source, self.data, key, ks)

    def initial_position(self, key: Array, ks: dict[str, Array]) -> Position:
        position = self.sample_prior(key, ks)
        if self.start is not None:
            chosen = noise.uniform(noise.fold_in(key, -1)) < 0.5
            position = select(chosen, hints.started(self, key, ks, self.start), position)
        return position if self.warm_start is None else self.warm_start(self, position)

    def log_prior(self, position: Position) -> Array:
        return self._densities(position).log_prior

    def log_prior_weight(self, position: Position) -> Array:
        return self._densities(position).log_prior_weight

    def log_likelihood(self, position: Position) -> Array:
        return self._densities(position).log_likelihood

    # A newborn is drawn as if into the last slot. Wherever it then goes, the ratio has the whole
    # prior, so priors that depend on k, on the slot or on other components stay exact.

    def sample_component(self, key: Array, position: Position, block: str) -> Sites:
        grown, slot = _grown(position.blocks[block])
        return _draw_component(
            self.source, block, self.data, key, position.with_block(block, grown), slot
        )

    def component_log_density(self, component: Sites, position: Position, block: str) -> Array:
        grown, slot = _grown(position.blocks[block])
        by_slot = self._densities(position.with_block(block, grown.set(slot, component))).by_slot
        return jnp.where(jnp.arange(grown.k_max) == slot, by_slot[block], 0).sum()

    def record(self, position: Position) -> Position:
        return self._densities(position).recorded

    def constrain(self, position: Position) -> Position:
        return self._densities(position).natural

    def unconstrain(self, position: Position) -> Position:
        return _unconstrain(self.source, self.data, position)

    def spread(self, site: str) -> Array:
        return self.spreads[site]

    def __repr__(self) -> str:
        return f"<jaxpop model with blocks {list(self.source.blocks)}, sites {list(self.spreads)}>"

    def _densities(self, position: Position) -> _Densities:
        return _evaluate(self.source, self.data, self.log_k_priors, position)


def build_model(program: Program, args: tuple, kwargs: dict) -> CustomModel:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((args, kwargs))):
        raise InputError(
            "A model is checked against its data when it is built, which cannot happen under jit "
            "or vmap. Build it outside, and pass the model in: it is a pytree."
        )
    release_conversions()
    # A model that hands its data to NumPy, or branches on them, gets them as constants.
    for traced in True, False:
        arguments, data = Arguments.split(args, kwargs, traced)
        try:
            source, tables, spreads = inspect_model(program, arguments, data)
            return CustomModel(data, tables, spreads, source)
        except (TypeError, IndexError) as error:
            # Slices and shapes raise Python's plain errors, which only their text tells apart.
            if not isinstance(error, _NEEDS_CONCRETE_VALUES) and not _TRACED.search(str(error)):
                raise
            failure = error
    raise InputError(
        "The model uses a sampled value, such as k, in a shape, a slice, a Python `if` or a NumPy "
        "call; the error above shows where. Keep arrays k_max long and use jnp.where(mask, ...), "
        "and jaxpop.weights for Dirichlet weights. Choose by a discrete site with jnp.where or "
        "lax.switch. A likelihood that needs NumPy or compiled code goes to jaxpop.from_numpy."
    ) from failure


class _Faults(NamedTuple):
    """Why each kind of derivative fails; empty if it does not."""

    reverse: str = ""
    forward: str = ""


def _derivative_faults(model: CustomModel) -> _Faults:
    if model.source.program.is_numpy:
        return _Faults(*["the likelihood is not written in JAX"] * 2)
    batch = jax.tree.map(lambda leaf: leaf[:2], model.source.findings.draws)

    def fault(kind: str, derivative: Any) -> str:
        def at(model: CustomModel, position: Position) -> Any:
            def log_density(numbers: Any) -> Array:
                moved = with_numbers(position, numbers)
                return model.log_prior(moved) + model.log_likelihood(moved).sum()

            return derivative(log_density, numbers_of(position))

        # Some rules are missed only once they are batched.
        try:
            jax.eval_shape(jax.vmap(at, (None, 0)), model, batch)
        except (TypeError, ValueError, NotImplementedError) as error:
            reason = re.split(r"\.\s|\n", str(error).strip())[0].rstrip(".")
            return f'the model has no {kind} derivative (JAX says "{reason}")'
        return ""

    return kept(
        f"derivatives {model.source.fingerprint}",
        lambda: _Faults(
            fault("reverse-mode", lambda function, at: jax.grad(function)(at)),
            fault("forward-mode", lambda function, at: jax.jvp(function, (at,), (at,))),
        ),
    )


def _grown(block: Block) -> tuple[Block, Array]:
    slot = jnp.minimum(block.k, block.k_max - 1)
    return Block(slot + 1, block.components), slot


def _jitted(static: int) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """The user's function is then traced once, however many moves call it, and what a caller
    leaves unused is never computed. The first `static` arguments are not arrays."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        def call(*arguments: Any) -> Result:
            return detached(partial(function, *arguments[:static]))(*arguments[static:])

        call.__name__ = function.__name__
        return jax.jit(call, static_argnums=range(static))

    return decorate


@_jitted(static=1)
def _evaluate(source: Definition, data: Data, tables: Sites, position: Position) -> _Densities:
    trace = source.program.evaluate(source.arguments.joined(data), position, None)
    weight = sum((factor.sum() for factor in trace.prior_factors.values()), jnp.zeros(()))
    for name, table in trace.log_k_priors.items():
        if not isinstance(table, np.ndarray):
            # The engine adds the marginal log p(k); this turns it into the conditional one.
            k, marginal = position.blocks[name].k, tables[name]
            change = jnp.where(jnp.isfinite(marginal), table - marginal, 0)
            weight += jnp.take(change, k, mode="clip")
    by_slot = {
        name: sum((trace.log_priors[site] for site in sites), jnp.zeros(()))
        for name, sites in trace.priors_of.items()
    }
    return _Densities(
        log_prior=sum((density.sum() for density in trace.log_priors.values()), weight),
        log_prior_weight=weight,
        log_likelihood=_terms(list(trace.log_likelihoods.values())),
        by_slot=by_slot,
        natural=trace.natural,
        recorded=trace.recorded,
    )


def _terms(log_likelihoods: list[Array]) -> Array:
    parts = [jnp.ravel(part).astype(float) for part in log_likelihoods if part.size]
    terms = jnp.concatenate(parts) if parts else jnp.zeros(1)
    group = math.ceil(len(terms) / _MOST_TERMS)
    # Along the first axis, and by plain additions where few: XLA vectorises only those.
    rows = jnp.pad(terms, (0, -len(terms) % group)).reshape(group, -1)
    return rows.sum(axis=0) if group > 8 else sum(rows[1:], rows[0])


@_jitted(static=1)
def _draw(source: Definition, data: Data, key: Array, ks: dict[str, Array]) -> Position:
    return source.program.draw(source.arguments.joined(data), key, ks).stored


@_jitted(static=2)
def _draw_component(
    source: Definition, block: str, data: Data, key: Array, position: Position, slot: Array
) -> Sites:
    return source.program.draw_component(source.arguments.joined(data), key, position, block, slot)


@_jitted(static=1)
def _unconstrain(source: Definition, data: Data, natural: Position) -> Position:
    return source.program.unconstrain(source.arguments.joined(data), natural)
