"""A user's model as one chain's moves see it."""

from typing import Any

from jax import Array

from jaxpop.core.model import Model
from jaxpop.core.state import Position, Sites
from jaxpop.structure.narrowing import on_fewest_slots
from jaxpop.structure.rewriting import quickened


class Reweighted(Model):
    """`model` with other log weights on the first block's k. It lives only within a trace."""

    def __init__(
        self,
        model: Model,
        log_weights: Array | None,
        quick: bool = False,
        widths: tuple[int, ...] = (),
    ) -> None:
        self._model, self._log_weights = model, log_weights
        self._quick, self._widths = quick, widths

    @property
    def plain(self) -> Model:
        """The model itself, for a move that traces it."""
        return self._model

    @property
    def log_k_priors(self) -> dict[str, Array]:
        tables = dict(self._model.log_k_priors)
        if self._log_weights is not None:
            tables[next(iter(tables))] = self._log_weights
        return tables

    def log_likelihood(self, position: Position) -> Array:
        function = self._model.log_likelihood
        function = quickened(function, keep_derivatives=True) if self._quick else function
        return on_fewest_slots(function, next(iter(self.log_k_priors), ""), self._widths, position)

    def log_prior(self, position: Position) -> Array:
        return self._model.log_prior(position)

    def sample_prior(self, key: Array, ks: dict[str, Array]) -> Position:
        return self._model.sample_prior(key, ks)

    def sample_component(self, key: Array, position: Position, block: str) -> Sites:
        return self._model.sample_component(key, position, block)

    def component_log_density(self, component: Sites, position: Position, block: str) -> Array:
        return self._model.component_log_density(component, position, block)

    def spread(self, site: str) -> Array:
        return self._model.spread(site)

    def constrain(self, position: Position) -> Position:
        return self._model.constrain(position)

    def unconstrain(self, position: Position) -> Position:
        return self._model.unconstrain(position)

    def record(self, position: Position) -> Position:
        return self._model.record(position)

    def __getattr__(self, name: str) -> Any:
        """A user's move may read anything of their model."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._model, name)

    def default_moves(self, tempered: bool) -> Any:
        return self._model.default_moves(tempered)
