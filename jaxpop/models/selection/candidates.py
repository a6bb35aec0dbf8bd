"""What a selection chooses among. A candidate is one predictor, or a factor's indicators as one.

A set of candidates is a row of their indices in rising order, padded with -1.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.special import gammaln


@dataclass(frozen=True, eq=False)
class Candidates:
    """Given k, a set's prior probability is proportional to the product of its members' odds.

    Attributes:
        owners: [p], each predictor's candidate; `count` for a predictor that is always in.
        log_odds: [count], or None where sets of one size are equally likely.
    """

    count: int
    owners: np.ndarray
    log_odds: np.ndarray | None = None

    @property
    def are_the_predictors(self) -> bool:
        return self.count == len(self.owners)

    @property
    def always(self) -> np.ndarray:
        return np.flatnonzero(self.owners == self.count)

    @cached_property
    def widths(self) -> np.ndarray:
        """[count]: how many predictors each candidate has."""
        return np.bincount(self.owners, minlength=self.count)[: self.count]

    def most_predictors(self, k_max: int) -> int:
        return len(self.always) + int(np.sort(self.widths)[::-1][:k_max].sum())

    def by_predictor(self, values: np.ndarray, if_always: float) -> np.ndarray:
        """From [..., count] to [..., p]."""
        last = np.full((*values.shape[:-1], 1), if_always, values.dtype)
        return np.concatenate([values, last], axis=-1)[..., self.owners]

    def predictors_of(self, sets: np.ndarray) -> np.ndarray:
        """Sets of candidates [n, k_max] as sets of predictors."""
        if self.are_the_predictors:
            return sets
        whole = np.column_stack([sets, np.full(len(sets), self.count)])
        held = _incidence(np.nonzero(whole >= 0)[0], whole[whole >= 0], len(sets), self.count + 1)
        everyone = np.arange(len(self.owners))
        inside = held @ _incidence(self.owners, everyone, self.count + 1, len(everyone))
        inside.sort_indices()
        sizes = np.diff(inside.indptr)
        found = np.full((len(sets), max(1, sizes.max())), -1)
        found[np.arange(found.shape[1]) < sizes[:, None]] = inside.indices
        return found

    def log_totals(self, k_max: int) -> np.ndarray:
        """[k_max + 1]: the log of the sum, over the sets of each size, of their odds."""
        if self.log_odds is not None:
            return _log_tails(self.log_odds, k_max)[0]
        ks = np.arange(k_max + 1)
        return gammaln(self.count + 1) - gammaln(ks + 1) - gammaln(self.count - ks + 1)

    def log_priors(self, sets: np.ndarray, log_k_prior: np.ndarray) -> np.ndarray:
        by_size = log_k_prior - self.log_totals(len(log_k_prior) - 1)
        found = by_size[(sets >= 0).sum(axis=1)]
        if self.log_odds is None:
            return found
        return found + np.where(sets >= 0, self.log_odds[sets], 0).sum(axis=1)

    def chances(self, k_max: int) -> np.ndarray:
        """[count, k_max + 1]: that candidate j is in, given that m of j, j + 1, ... are."""
        log_odds = np.zeros(self.count) if self.log_odds is None else self.log_odds
        tails = _log_tails(log_odds, k_max)
        with np.errstate(invalid="ignore"):
            chances = np.exp(log_odds[:, None] + tails[1:, :-1] - tails[:-1, 1:])
        return np.pad(np.nan_to_num(chances), ((0, 0), (1, 0)))

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Only what departs from a plain selection."""
        grouping = {"count": np.array(self.count), "owners": self.owners}
        odds = {} if self.log_odds is None else {"log_odds": self.log_odds}
        return odds if self.are_the_predictors else grouping | odds

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], predictors: int) -> Self:
        owners = arrays.get("owners", np.arange(predictors))
        return cls(int(arrays.get("count", predictors)), owners, arrays.get("log_odds"))


def _incidence(rows: np.ndarray, columns: np.ndarray, *shape: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def _log_tails(log_odds: np.ndarray, k_max: int) -> np.ndarray:
    """[count + 1, k_max + 1]: `log_totals` of the candidates j, j + 1, ..., for each j."""
    tails = np.full((len(log_odds) + 1, k_max + 1), -np.inf)
    tails[:, 0] = 0
    for m in range(1, k_max + 1):
        tails[:-1, m] = np.logaddexp.accumulate((log_odds + tails[1:, m - 1])[::-1])[::-1]
    return tails
