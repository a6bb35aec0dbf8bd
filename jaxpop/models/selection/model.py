"""Variable selection as the engine takes it: the posterior, with its moves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax

from jaxpop.errors import InputError
from jaxpop.models.selection.moves.add_delete_swap import AddDelete, SwapPredictors
from jaxpop.models.selection.moves.crossover import InclusionCrossover
from jaxpop.models.selection.posterior import SubsetPosterior
from jaxpop.moves.involutive.jump import Jump
from jaxpop.moves.permutation import PermuteLabels
from jaxpop.population.snooker import NormalNeighbourhood, Snooker


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Selection(SubsetPosterior):
    """Which predictors belong in a linear regression. `selection_model` makes one."""

    def default_moves(self, tempered: bool) -> Sequence[Any]:
        return [AddDelete(times=6), SwapPredictors(times=2), *[InclusionCrossover()] * tempered]

    def validate_move(self, move: object) -> None:
        """Refuse the generic moves that would be wrong here, or could never be accepted."""
        if isinstance(move, Snooker) and isinstance(move.neighbourhood, NormalNeighbourhood):
            raise InputError(
                "Snooker takes normal steps, and a selection's components are indices of "
                "predictors. Use InclusionCrossover to pass predictors between chains."
            )
        if isinstance(move, Jump):
            raise InputError(
                "Jump maps real numbers, and a selection's components are indices of predictors. "
                "Use AddDelete and SwapPredictors, or write the regression as a NumPyro model."
            )
        if isinstance(move, PermuteLabels) and move.exchangeable:
            raise InputError(
                "PermuteLabels(exchangeable=True) shuffles components, and a selection keeps its "
                "predictors in rising order. Leave the move out."
            )
