"""Whether a run has converged, what to do if not, and what else its reader should be warned of."""

from jaxpop.results.verdict.cures import advice
from jaxpop.results.verdict.probabilities import cautions, k_probabilities, largest_error
from jaxpop.results.verdict.rules import (
    MAX_ERROR,
    MAX_R_HAT,
    doubts,
    precise_to,
    r_hats,
    warmed_up,
)

__all__ = [
    "MAX_ERROR",
    "MAX_R_HAT",
    "advice",
    "cautions",
    "doubts",
    "k_probabilities",
    "largest_error",
    "precise_to",
    "r_hats",
    "warmed_up",
]
