"""The state of a population, and the protocol of a move between its chains."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.core.metropolis import Tallies, Tally
from jaxpop.core.model import Model
from jaxpop.core.state import Chain, PyTree, Rung, take
from jaxpop.moves.move import ChainMove
from jaxpop.population.ladder import Ladder

# The paper weights pairs by 1/|ζᵢ - ζⱼ|, which is infinite for equal temperatures.
_SMALLEST_GAP = 1e-6
# In a run's findings: warm-up has called for the moves between chains.
STAGES = CROSSES, TIED = "moves_between_chains", "tied_steps"


class PopulationState(NamedTuple):
    """Chain i targets rung i; chain 0 is the posterior."""

    chains: Chain  # leaves [N, ...]
    rungs: Rung  # leaves [N]
    tuning: dict[str, PyTree]  # by move; a ChainMove's has leaves [N, ...], one for each rung
    last_end: Array  # [N]: the end of the ladder that each state last touched, for round trips
    sweep: Array  # [] sweeps so far, warm-up included
    adapting: Array  # [] true in warm-up

    @property
    def size(self) -> int:
        return self.last_end.shape[-1]

    def reordered(self, order: Array) -> "PopulationState":
        """Give rung i the state that rung order[i] had."""
        return self._replace(chains=take(self.chains, order), last_end=take(self.last_end, order))


class Round(NamedTuple):
    """A finished round of warm-up, as a move that revises itself is told of it."""

    sweeps: int
    done: int  # the sweeps of all rounds so far
    last: bool  # sampling comes next
    swap_rates: np.ndarray  # [rungs - 1]
    round_trips: int  # of all populations
    generator: np.random.Generator
    findings: dict[str, Any]  # of the revision before


class Revision(NamedTuple):
    states: PopulationState
    settled: bool  # more warm-up would gain little
    findings: dict[str, Any]  # JSON, which is kept with the run
    ladder_rests: bool = False  # the hot rungs move so seldom that their spacing hardly matters
    apart: bool = False  # the populations are still far from each other
    wants_rungs: bool = False  # as many as would let swaps pass; the move then defines `on_rungs`


class Mismatch(NamedTuple):
    """The run's warning reads "The sampler started again without {shortcut}: {evidence}"."""

    shortcut: str
    evidence: str


class PopulationMove(ABC):
    """A kernel that leaves the product of the rungs' targets invariant. It is hashable."""

    @property
    @abstractmethod
    def labels(self) -> tuple[str, ...]:
        """The names under which `step` reports its tallies, each with arrays [N]."""

    @abstractmethod
    def step(
        self, key: Array, state: PopulationState, model: Model
    ) -> tuple[PopulationState, Tallies]: ...

    def initial_tuning(self, model: Model, chains: Chain) -> PyTree:
        """What the move keeps in `state.tuning`, under `memory_name`; None if nothing."""
        return None

    @property
    def memory_name(self) -> str:
        return self.labels[0]

    def default_ladder(self, model: Model) -> Ladder | None:
        """The ladder that suits the move, if the user gives none."""
        return None

    def default_populations(self, model: Model) -> int | None:
        """How many populations suit it on the CPU, if the user does not say."""
        return None

    def suited_to(self, model: Model, ladder: Ladder, added: Any) -> Any:
        """As a model's default sweep: the schedule for `ladder`, with the user's `added` moves."""
        return self, added

    @property
    def least_warmup(self) -> int | None:
        """The sweeps after which populations that agree may be believed, if fewer than usual."""
        return None

    @property
    def carried(self) -> tuple[ChainMove, ...]:
        """The user's moves that this one makes within its own `step`."""
        return ()

    def counters(self, model: Model) -> dict[str, tuple[int, ...]]:
        """The shapes of any arrays of counts that `step` reports beside its tallies."""
        return {}

    def prepare(self, model: Model) -> None:
        """Compile what `revise` will call, so that the clock books that as compilation."""
        return None

    def revise(self, model: Model, states: PopulationState, finished: Round) -> Revision:
        """Learn from a round. It runs on the host, on NumPy leaves [populations, ...]."""
        raise NotImplementedError(f"{type(self).__name__} does not revise itself")

    def at_stage(self, findings: dict[str, Any]) -> "PopulationMove":
        """The move that a revision's `findings` call for, on states of the same shapes.

        If it is not equal to the one before, the sweep is compiled again.
        """
        return self

    def on_rungs(self, tuning: PyTree, order: np.ndarray) -> PyTree:
        """`tuning` [populations, ...] for a ladder whose rung i takes over from rung `order[i]`."""
        raise NotImplementedError(f"{type(self).__name__} keeps its number of rungs")

    def frozen_for_check(self, learnt: PyTree, first: PyTree) -> PyTree:
        """For `check_move`: the `first` tuning at exact draws, with what other chains `learnt`."""
        return first

    @property
    def revises(self) -> bool:
        return type(self).revise is not PopulationMove.revise

    def audit(self, model: Model, states: PopulationState) -> Mismatch | None:
        """Compare the move's own densities with `model`'s at the chains' states, hot ones too.

        A move that takes a shortcut defines this and `without`. It runs on the host, on NumPy
        leaves [populations, ...]: after each round of warm-up, each time that sampling has grown by
        half, and at the end. On a mismatch the run starts again, and says so.
        """
        return None

    def without(self, shortcut: str, model: Model) -> Any:
        """The move, or the list of moves, to run instead. A resumed run asks again."""
        raise NotImplementedError(f"{type(self).__name__} takes no shortcut")

    @property
    def audits(self) -> bool:
        return type(self).audit is not PopulationMove.audit


def at_rung(tally: Tally, index: Array, size: int) -> Tally:
    """Book a single proposal under one rung."""
    return tally.only_if(jnp.arange(size) == index)


def log_closeness(rungs: Rung) -> Array:
    """[N, N]: -log |ζᵢ - ζⱼ|, and -inf on the diagonal."""
    values = rungs.inverse_temperature
    gaps = jnp.maximum(jnp.abs(values[:, None] - values[None, :]), _SMALLEST_GAP)
    return jnp.where(jnp.eye(len(values), dtype=bool), -jnp.inf, -jnp.log(gaps))
