"""The protocol of a move on one chain."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxpop.core.metropolis import Tallies, Tally
from jaxpop.core.model import Model
from jaxpop.core.state import Chain, Position, PyTree, Rung

AnyModel = TypeVar("AnyModel", bound=Model)


class ChainMove(ABC, Generic[AnyModel]):
    """A kernel that leaves one rung's target invariant. The sweep vmaps it over the population.

    A subclass is hashable, usually a frozen dataclass: equal moves share a compiled program.
    """

    @property
    @abstractmethod
    def labels(self) -> tuple[str, ...]:
        """The names under which `step` reports its tallies. The first also names its tuning."""

    @abstractmethod
    def step(
        self, key: Array, chain: Chain, model: AnyModel, rung: Rung, tuning: PyTree
    ) -> tuple[Chain, Tallies]: ...

    def validate(self, model: AnyModel) -> None:
        """Raise InputError if the move cannot work on `model`. It is called before compiling."""
        return None

    def initial_tuning(self, model: AnyModel, position: Position) -> PyTree:
        """Step sizes and the like, which each rung keeps for itself; None if there are none."""
        return None

    def adapt(self, tuning: PyTree, chain: Chain, tallies: Tallies, sweep: Array) -> PyTree:
        """Better tuning after one `step`. It is used in warm-up only."""
        return tuning

    def learn(self, model: AnyModel, draws: Position) -> PyTree:
        """New tuning for every rung of every population, after a round of warm-up.

        `draws` are `model.record` of all the cold chains in that round, as NumPy leaves
        [draws, ...]. It runs on the host, and only if a subclass defines it.
        """
        raise NotImplementedError(f"{type(self).__name__} does not learn from draws")

    @property
    def learns(self) -> bool:
        return type(self).learn is not ChainMove.learn


def adapt_log_scale(log_scale: Array, tally: Tally, target: float, sweep: Array) -> Array:
    """One Robbins-Monro step towards the acceptance rate `target`."""
    miss = (tally.accepted - target * tally.proposed) / jnp.maximum(tally.proposed, 1)
    return jnp.clip(log_scale + miss * 2 * (sweep + 10.0) ** -0.6, -20, 5)
