"""Ways in which populations can differ on one quantity, each with an allowance for chance.

All work on normal scores, so heavy tails upset none of them. Folded scores, of the distance from
the median, show a difference in spread (Vehtari et al. 2021).
"""

from functools import cached_property

import numpy as np
from scipy.special import chdtri, fdtri, ndtri, stdtrit

from jaxpop.results.agreement import MANY_STRETCHES, halves, normal_scores, r_hat, stretch_means
from jaxpop.results.verdict.quantities import Quantity

# The chance that one kind of comparison, over all quantities, doubts a run that has mixed.
_FALSE_ALARMS = 0.002
# In normal scores, whose deviation is 1 unless nearly all values are tied.
_LEAST_SPREAD, _LEAST_DRIFT, _LEAST_DISTANCE = 0.1, 0.2, 1.5
_GROUPS, _LEAST_IN_GROUP = 8, 4
MAX_NESTED_R_HAT = 1.01


class Comparison:
    """`numbers` counts all that the run is judged on, since the worst of many looks bad."""

    def __init__(self, quantity: Quantity, numbers: int) -> None:
        self.name, self.is_k, values = quantity.name, quantity.is_k, quantity.values
        self._bulk = normal_scores(values)
        folded = normal_scores(abs(values - np.median(values, axis=(0, 1))))
        self._scores = np.concatenate([self._bulk, folded], axis=-1)
        self._populations, self.length = values.shape[:2]
        self._numbers, self._chance = numbers, _FALSE_ALARMS / (2 * numbers)

    @cached_property
    def _rows(self) -> np.ndarray:
        return halves(self._scores) if self.length >= 4 else self._scores

    @property
    def comparable(self) -> bool:
        return min(self._rows.shape[:2]) > 1

    @cached_property
    def _r_hats(self) -> np.ndarray:
        return r_hat(self._rows) if self.comparable else np.array([np.inf])

    @property
    def r_hat(self) -> float:
        """The largest split R-hat, plain or folded."""
        return float(self._r_hats.max())

    def disagrees(self, limit: float) -> bool:
        """Whether an R-hat is above `limit`, and above what independent draws can give."""
        rows, length = self._rows.shape[:2]
        by_chance = 1 + (fdtri(rows - 1, rows * (length - 1), 1 - self._chance) - 1) / length
        # A value that is hardly ever taken has a wild R-hat, however little it matters.
        matters = self._rows.mean(axis=1).std(axis=0) > _LEAST_SPREAD
        return bool((matters & (self._r_hats > max(limit, np.sqrt(by_chance)))).any())

    def strays(self, throughout: bool = False) -> np.ndarray:
        """The populations that stayed where the others hardly go or, unless `throughout`, ended so.

        One in a hundred moves no R-hat, and may be the one that is right.
        """
        found = np.zeros(self._populations, bool)
        deviations = -ndtri(self._chance / (2 * self._populations))
        for pieces in (1,) if throughout else (1, 2, 4, 8):
            if not (length := self.length // pieces):
                break
            recent = self._scores[:, self.length - pieces * length :]
            means = recent.reshape(self._populations, pieces, length, -1).mean(axis=2)
            spread = np.maximum(np.median(abs(means), axis=(0, 1)) / ndtri(0.75), length**-0.5)
            # A short excursion is no fault if the population came back from it.
            judged = means if pieces <= 2 else means[:, -1:]
            found |= (abs(judged) > np.maximum(_LEAST_DISTANCE, deviations * spread)).any((1, 2))
        return np.flatnonzero(found)

    def drifts(self) -> bool:
        """Whether the populations moved the same way from their first half to their second."""
        if self.length < 4 or self._populations < 2:
            return False
        first, second = np.split(self._rows.mean(axis=1), 2)
        error = (second - first).std(axis=0, ddof=1) / np.sqrt(self._populations)
        by_chance = -stdtrit(self._populations - 1, self._chance / 2) * error
        return bool((abs((second - first).mean(axis=0)) > by_chance.clip(_LEAST_DRIFT)).any())

    def nested_r_hat(self) -> float:
        """Of Margossian et al. (2024), where it is beyond chance; else 1.

        Neighbouring populations start from the same k, so runs of them are the superchains. Their
        means are precise enough to show a memory of the start that single ones hide.
        """
        if (size := self._populations // _GROUPS) < _LEAST_IN_GROUP:
            return 1.0
        members = np.linspace(0, self._populations - 1, _GROUPS * size).round().astype(int)
        groups = self._scores[members].reshape(_GROUPS, size, self.length, -1)
        between = groups.mean(axis=(1, 2)).var(axis=0, ddof=1)
        among_members = groups.mean(axis=2).var(axis=1, ddof=1).mean(axis=0)
        within = among_members + groups.var(axis=2).mean(axis=(0, 1))
        by_chance = fdtri(_GROUPS - 1, _GROUPS * (size - 1), 1 - self._chance) * among_members
        real = (size * between > by_chance) & (between > _LEAST_SPREAD**2)
        return float(np.sqrt(1 + np.where(real, between, 0) / within.clip(1e-12)).max())

    @cached_property
    def effective_draws(self) -> float:
        """The fewest of any number's; infinite if only the count of kept draws limits them."""
        means = stretch_means(self._bulk, MANY_STRETCHES)
        if (freedom := len(means) - 1) < 1:
            return np.inf
        largest_by_chance = chdtri(freedom, 0.5 / self._numbers) / freedom
        variance = means.var(axis=0, ddof=1).max() / len(means) / largest_by_chance
        return 1 / variance if variance * self._populations * self.length > 2 else np.inf
