"""Everything that a run produced, as plain NumPy arrays."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxpop.core.metropolis import Tallies
from jaxpop.core.state import Position
from jaxpop.population.ladder import Ladder


@dataclass(frozen=True)
class ModelFacts:
    """What was sampled: all that results need to know of the model."""

    kind: str  # which class of result reads the run: "model", "mixture", "selection"
    log_k_priors: dict[str, np.ndarray]  # by block, the leading one first
    has_proper_prior: bool
    # Numbers and strings that the result needs, such as the data and their names. No objects.
    context: dict[str, np.ndarray] = field(default_factory=dict)


class Levels(NamedTuple):
    """Where on the ladder a simulated-tempering chain was."""

    trace: np.ndarray  # [P, T]
    draws: np.ndarray  # [P, D]
    log_pseudo_prior: np.ndarray  # [rungs]


@dataclass(frozen=True)
class Run:
    """Axes: P populations, T traced sweeps, D draws, N chains. Warm-up is not included."""

    subject: ModelFacts
    ladder: Ladder
    ks: dict[str, np.ndarray]  # by block, the leading one first, [P, T, N]
    log_likelihood: np.ndarray  # [P, T, N]
    trace_sweeps: np.ndarray  # [T]: evenly spaced, counted from 1
    draws: Position  # `model.record` of the cold chain, leaves [P, D, ...]
    draw_sweeps: np.ndarray  # [D]
    tallies: Tallies  # by move, arrays [P, N]
    round_trips: np.ndarray  # [P]
    sweeps: int
    warmup: int
    seconds: dict[str, float]  # compile, warmup, sampling
    device: str
    interrupted: bool = False  # by Ctrl-C, before the length that was asked for
    levels: Levels | None = None
    counts: dict[str, np.ndarray] = field(default_factory=dict)  # that a move keeps, [P, ...]
    findings: dict[str, Any] = field(default_factory=dict)  # of warm-up, as JSON

    def __post_init__(self) -> None:
        # JAX sorts a dict by name, and the flat chain's counts belong to the leading block.
        vars(self)["ks"] = {block: self.ks[block] for block in self.subject.log_k_priors}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"counts": {}, "findings": {}} | state)  # The first release had neither.
        self.__post_init__()


Subject = ModelFacts  # in pickles from the first release
