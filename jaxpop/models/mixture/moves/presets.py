"""Which moves a sweep makes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax

from jaxpop.errors import InputError
from jaxpop.models.mixture.model import Mixture
from jaxpop.models.mixture.moves.annealed.birth_death import AnnealedBirthDeath
from jaxpop.models.mixture.moves.gibbs.conjugate import TemperedConjugate
from jaxpop.models.mixture.moves.gibbs.psi import PsiGibbs
from jaxpop.models.mixture.moves.gibbs.sweep import Gibbs
from jaxpop.models.mixture.moves.groups.birth_death import GroupBirthDeath
from jaxpop.models.mixture.moves.outlier_birth import OutlierBirthDeath
from jaxpop.models.mixture.moves.snooker import ComponentNeighbourhood
from jaxpop.models.mixture.moves.split.fitted import FittedSplit, PruningSplit
from jaxpop.models.mixture.moves.split.moment_matching import SplitCombine
from jaxpop.models.mixture.moves.tails import TailsWalk
from jaxpop.models.mixture.moves.unrounding import UnroundingWalk
from jaxpop.models.mixture.moves.walks import WALKS, ComponentWalks, WeightWalk
from jaxpop.moves.birth_death import BirthDeath
from jaxpop.moves.permutation import PermuteLabels
from jaxpop.population.crossover import FixedCrossover, VariableCrossover
from jaxpop.population.exchange import ConstrainedExchange, DelayedRejectionExchange
from jaxpop.population.ladder import Ladder
from jaxpop.population.schedule import OneOf, Repeat, Schedule
from jaxpop.population.snooker import Snooker

# With fewer, the annealed jump earns too little to repay its compilation.
_LEAST_COLUMNS_TO_ANNEAL = 5
# With more, it is the slowest part to compile, and was all but never accepted where tried.
_MOST_COLUMNS_TO_ANNEAL = 10


def appendix_moves(dimension: int) -> Sequence[Schedule]:
    """One sweep of the single-chain sampler of Appendix 1."""
    walks = ComponentWalks(WALKS if dimension > 1 else WALKS[:2])
    return [walks, WeightWalk(), PsiGibbs(), OneOf(BirthDeath(), SplitCombine())]


def paper_moves(dimension: int, rounds: int = 1) -> Sequence[Schedule]:
    """Section 5.5, with every chain mutated in each sweep, and then `rounds` of exchanges.

    The paper exchanges after each chain's mutation, so its schedule has a round for each chain.
    """
    crossover = OneOf(
        VariableCrossover(weight="log_weight"), FixedCrossover(order_by="mean", weight="log_weight")
    )
    exchanges: list[Schedule] = [DelayedRejectionExchange(), ConstrainedExchange()]
    return [
        appendix_moves(dimension),
        OneOf(
            [crossover, PermuteLabels(exchangeable=True)],
            Snooker(neighbourhood=ComponentNeighbourhood()),
        ),
        *(exchanges if rounds == 1 else [Repeat(exchanges, rounds)]),
    ]


def fitted_jump(dimension: int) -> FittedSplit:
    # EM takes longer to pull two halves apart the more directions there are.
    return FittedSplit(split_steps=min(4 * dimension, 30), merge_steps=min(1 + dimension, 4))


def latent_moves(model: Mixture) -> list[Schedule]:
    """For the sites that no other move touches: learnt tails, and the values behind intervals."""
    tails: list[Schedule] = [TailsWalk()] * (model.data.df is None)
    return tails + [UnroundingWalk()] * (model.intervals is not None)


def default_moves(model: Mixture, tempered: bool) -> Sequence[Schedule]:
    dimension, latent = model.data.dimension, latent_moves(model)
    # In one column Gibbs steps alone do as well. In four they stick without this.
    split = fitted_jump(dimension)
    # Saved runs of the paper's model resume only under the very moves that they began with.
    is_papers_model = not latent and model.covariance == "full"
    jump: Schedule = split if tempered or is_papers_model else PruningSplit(split)
    anneals = is_papers_model or (
        model.covariance == "full" and dimension <= _MOST_COLUMNS_TO_ANNEAL
    )
    if anneals and dimension >= _LEAST_COLUMNS_TO_ANNEAL:
        # The fitted jump finds new components; the annealed one goes between those that are known,
        # and in six columns is accepted ten times as often.
        jump = OneOf(jump, AnnealedBirthDeath(), weights=(1, 2))
    if tempered:
        return [TemperedConjugate(), PsiGibbs(), BirthDeath(), jump, *latent]
    if is_papers_model:
        return [Repeat(Gibbs(), 2), jump]
    # In so many columns a few rows fit a component so closely that Gibbs steps never move them.
    is_wide = model.covariance == "full" and dimension > _MOST_COLUMNS_TO_ANNEAL
    small: Schedule = Repeat(GroupBirthDeath(), 3) if is_wide else OutlierBirthDeath()
    return [Repeat(Gibbs(), 2), jump, small, *latent]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MixtureWithMoves(Mixture):
    def default_moves(self, tempered: bool) -> Sequence[Schedule]:
        return default_moves(self, tempered)


class Preset(NamedTuple):
    ladder: Ladder
    moves: "Schedule | None"  # None for the model's own, which suit the ladder
    populations: int
    with_ladder: int  # populations, if the user brings a ladder


def choose_preset(name: str, model: Mixture) -> Preset:
    if name in ("paper", "paper-schedule"):
        rounds = 1 if name == "paper" else len(Ladder.paper())
        return Preset(Ladder.paper(), paper_moves(model.data.dimension, rounds), 2, 4)
    if name == "default":
        return Preset(Ladder([1]), None, 16, 8)
    raise InputError(f"There is no preset {name!r}. Choose default, paper or paper-schedule.")
