"""The model that `from_numpyro` and `from_functions` return."""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxpop.api.preparation import Review
from jaxpop.core import noise
from jaxpop.core.model import Model
from jaxpop.core.precision import in_float64, release_conversions
from jaxpop.core.state import Block, Position, Sites, select
from jaxpop.errors import InputError
from jaxpop.frontends.checks import rounding
from jaxpop.frontends.checks.derivatives import derivative_faults
from jaxpop.frontends.checks.inspection import Definition, inspect_model, traced_once
from jaxpop.frontends.densities import (
    Densities,
    densities_at,
    draw_component,
    draw_position,
    parts_at,
    unconstrained,
)
from jaxpop.frontends.marginal_prior import corrections
from jaxpop.frontends.program import Arguments, Data, Program
from jaxpop.moves.gradients.warm_start import WarmStart
from jaxpop.population.local import LocalSweep
from jaxpop.population.schedule import Schedule, weighted
from jaxpop.population.without_host import default_sweep
from jaxpop.results.answers.fit import CustomFit, context_of
from jaxpop.results.odds import K_PRIOR_CORRECTIONS
from jaxpop.results.verdict.stillness import FREE_NUMBERS
from jaxpop.running.warmup.learning import LearningSweep
from jaxpop.running.warmup.search import hints
from jaxpop.structure.discovery import discover
from jaxpop.structure.local.discovery import block_advice, discover_local
from jaxpop.structure.traced import Parts

_NEEDS_CONCRETE_VALUES = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_TRACED = re.compile("Tracer|Traced")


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
        if fault := derivative_faults(self, self.source).reverse:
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
        return not any(derivative_faults(self, self.source))

    @property
    def has_gradient(self) -> bool:
        """Whether they have one in reverse mode, which is all that `odeint` gives, for one."""
        return not derivative_faults(self, self.source).reverse

    @property
    def costly(self) -> bool:
        """Whether the likelihood runs on the host, where each call counts."""
        return self.source.calls_host

    @property
    def logit_sites(self) -> tuple[str, ...]:
        """Those whose support has two ends. An integer's always has: float32 must hold it."""
        limits = self.source.findings.limits.items()
        return (*self.source.discrete, *(site for site, (low, high) in limits if high < -low))

    # What `sample` asks before and after a run: see `jaxpop.api.preparation.Reviewed`.

    def review(self) -> Review:
        source = self.source
        faults = (
            []
            if source.program.is_numpy
            else list(filter(None, derivative_faults(self, self.source)))
        )
        notes = [
            f"Moves that need derivatives are left out, since {fault}." for fault in faults[:1]
        ]
        notes += block_advice(self)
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
        source = self.source
        own: Any = getattr(source.program, "doubts", lambda *_: [])
        return rounding.doubts(source, self.data, draws) + own(source.arguments, self.data, draws)

    def default_moves(self, tempered: bool) -> Sequence[Schedule]:
        return [*default_sweep(self, tempered), *self.added_moves]

    def guided_moves(self, automatic: bool, on_cpu: bool) -> Sequence[Schedule]:
        if (local := discover_local(self)) is not None:
            return [LocalSweep(local), *self.added_moves]
        layout = discover(self, branching=automatic and on_cpu)
        choices = sum(np.isfinite(table).sum() for table in self.tables[:1])
        sweep = LearningSweep(layout, automatic and bool(choices > 1), automatic and on_cpu)
        return [sweep, *self.added_moves]

    def result(self) -> tuple[Any, str, dict[str, Any]]:
        facts = {
            FREE_NUMBERS: _free_numbers(self.source),
            K_PRIOR_CORRECTIONS: corrections(self.source, self.data, self.log_k_priors),
        }
        # As text, which a resume does not compare.
        written = {name: np.array(json.dumps(found)) for name, found in facts.items()}
        return CustomFit, "model", context_of(self) | written

    def sample_prior(self, key: Array, ks: dict[str, Array]) -> Position:
        return draw_position(self.source, self.data, key, ks)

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

    def parts(self, position: Position) -> Parts:
        return parts_at(self.source, self.data, position)

    # A newborn is drawn as if into the last slot. Wherever it then goes, the ratio has the whole
    # prior, so priors that depend on k, on the slot or on other components stay exact.

    def sample_component(self, key: Array, position: Position, block: str) -> Sites:
        grown, slot = _grown(position.blocks[block])
        return draw_component(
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
        return unconstrained(self.source, self.data, position)

    def spread(self, site: str) -> Array:
        return self.spreads[site]

    def __repr__(self) -> str:
        return f"<jaxpop model with blocks {list(self.source.blocks)}, sites {list(self.spreads)}>"

    def _densities(self, position: Position) -> Densities:
        return densities_at(self.source, self.data, self.log_k_priors, position)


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
        "or a building block that handles the mask: jaxpop.steps or jaxpop.knots in place of sort, "
        "searchsorted and interp, jaxpop.nearest in place of argmin, jaxpop.sources for a sum on "
        "a grid, and jaxpop.weights for Dirichlet weights. Choose by a discrete site with "
        "jnp.where or lax.switch. A likelihood that needs NumPy or compiled code goes to "
        "jaxpop.from_numpy."
    ) from failure


def _free_numbers(source: Definition) -> dict[str, int]:
    """Of each continuous site, or of one component's. Weights have none where k is 1."""
    draws, limits = source.findings.draws, source.findings.limits
    sizes = {site: values[0].size for site, values in draws.shared.items()}
    for block in draws.blocks.values():
        sizes |= {site: values[0, 0].size for site, values in block.components.items()}
    weights = [site for site, ends in limits.items() if ends[1] == np.inf]
    return {site: size for site, size in sizes.items() if site not in (*source.discrete, *weights)}


def _grown(block: Block) -> tuple[Block, Array]:
    slot = jnp.minimum(block.k, block.k_max - 1)
    return Block(slot + 1, block.components), slot
