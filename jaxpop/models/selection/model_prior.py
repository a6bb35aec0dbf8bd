"""The prior on which predictors are in, from a user's arguments."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import logit

from jaxpop.core.k_prior import log_k_prior_table
from jaxpop.errors import InputError
from jaxpop.messages import flag, listed, quoted
from jaxpop.models.selection.candidates import Candidates
from jaxpop.tables import Encoder
from jaxpop.tables.names import NameFinder, Names

_MOST_UNCAPPED = 100
_WIDE_K_MAX = 50
_THE_REST = "*"


def prior_on_models(
    encoder: Encoder,
    rows: int,
    model_prior: Any,
    *,
    k_max: int | None,
    always: Names | None,
    group_levels: bool,
    needs_full_rank: bool,
) -> tuple[Candidates, np.ndarray]:
    """The candidates, and log p(k) at k = 0..k_max."""
    names = _PredictorNames(encoder)
    groups = encoder.sources if group_levels else np.arange(len(encoder.names))
    fixed = np.zeros(len(groups), bool)
    for position in names.finder.several(always, "always"):
        fixed[names.predictors[position]] = True

    def choose(fixed: np.ndarray) -> tuple[Candidates, int]:
        candidates = _candidates(groups, fixed)
        return candidates, _k_max(k_max, rows, candidates, needs_full_rank)

    candidates, most = choose(fixed)
    probabilities = _probabilities(model_prior, names, fixed, most)
    if probabilities is None:
        return candidates, _log_size_prior(model_prior, candidates, most)
    for group in np.flatnonzero(np.bincount(groups) > 1):
        if np.ptp(probabilities[groups == group]) > 0:
            raise InputError(
                f"The levels of {quoted(encoder.columns[group])} are taken as one, so they need "
                "one prior probability. Give it under the column's name."
            )
    candidates, most = choose(fixed | (probabilities == 1))
    _, firsts = np.unique(candidates.owners, return_index=True)
    candidates = replace(candidates, log_odds=logit(probabilities[firsts[: candidates.count]]))
    return candidates, _normalised(candidates.log_totals(most))


class _PredictorNames:
    """A factor's own name stands for all its indicators."""

    def __init__(self, encoder: Encoder) -> None:
        self.own = encoder.names
        factors = [j for j, column in enumerate(encoder.columns) if column in encoder.levels]
        sources = encoder.sources
        self.finder = NameFinder([*self.own, *(encoder.columns[j] for j in factors)])
        self.predictors = [*np.arange(len(self.own)), *(sources == j for j in factors)]


def _candidates(groups: np.ndarray, fixed: np.ndarray) -> Candidates:
    fixed = np.isin(groups, groups[fixed])
    if fixed.all():
        raise InputError(
            "Every predictor is always in, so there is nothing to select. Name fewer in "
            f"{flag('always', ...)}, or give some a prior probability below 1."
        )
    free = np.unique(groups[~fixed])
    return Candidates(len(free), np.where(fixed, len(free), np.searchsorted(free, groups)))


def _k_max(k_max: Any, rows: int, candidates: Candidates, needs_full_rank: bool) -> int:
    """The user's limit, lowered to the largest model that there is, or the default."""
    if k_max is not None and (not isinstance(k_max, int | np.integer) or k_max < 1):
        raise InputError(f"{flag('k_max', ...)} is {k_max!r}; give a whole number, 1 or more.")
    spare, count = rows - len(candidates.always), candidates.count

    def most_within(predictors: int) -> int:
        return int((np.cumsum(np.sort(candidates.widths)) <= predictors).sum())

    largest = most_within(spare - 1) if needs_full_rank else count
    if largest == 0:
        raise InputError(
            f"There are too few rows, {rows}, for any predictor beside the "
            f"{len(candidates.always)} that are always in. Use fewer, or {flag('prior', 'nig')}."
        )
    if k_max is not None:
        return int(min(k_max, largest))
    if count <= min(_MOST_UNCAPPED, most_within(spare - 2)):
        return count
    return max(1, min(_WIDE_K_MAX, most_within(spare // 2)))


def _probabilities(
    model_prior: Any, names: _PredictorNames, fixed: np.ndarray, k_max: int
) -> np.ndarray | None:
    """[p], if `model_prior` gives each predictor a probability of its own."""
    given = dict(model_prior) if hasattr(model_prior, "keys") else model_prior
    if isinstance(given, list | tuple | np.ndarray) and np.ndim(given) == 1:
        if len(given) != len(fixed) or len(given) == k_max + 1:
            return None
        given = dict(zip(names.own, given, strict=True))
    if not isinstance(given, Mapping) or not any(isinstance(key, str) for key in given):
        return None
    for name, value in given.items():
        if not (isinstance(value, Real) and 0 < float(value) <= 1):
            raise InputError(
                f"The prior probability of {quoted(name)} is {value}; give a number above 0 and at "
                f"most 1. To rule a predictor out, use {flag('exclude', ...)}."
            )
    found = np.full(len(fixed), float(given.get(_THE_REST, np.nan)))
    named = {names.finder.one(n, "model_prior"): p for n, p in given.items() if n != _THE_REST}
    # Factors come last among the names, and an indicator's own probability overrides its factor's.
    for position in sorted(named, reverse=True):
        found[names.predictors[position]] = named[position]
    found[fixed] = 1
    if len(absent := np.flatnonzero(np.isnan(found))):
        raise InputError(
            f"There is no prior probability for {listed(quoted(names.own[j]) for j in absent)}. "
            f"Name every predictor, or give one probability for the rest under {_THE_REST!r}."
        )
    return found


def _log_size_prior(model_prior: Any, candidates: Candidates, k_max: int) -> np.ndarray:
    if not isinstance(model_prior, str | Real):
        return log_k_prior_table(model_prior, k_max)
    if model_prior == "beta-binomial":
        return log_k_prior_table(None, k_max)
    share = 0.5 if model_prior == "uniform" else model_prior
    if not isinstance(share, Real) or not 0 < float(share) < 1:
        raise InputError(
            f"There is no model prior {model_prior!r}. Give 'beta-binomial', 'uniform', one prior "
            "probability for all predictors (between 0 and 1), one for each by name, or a prior "
            "on k."
        )
    return _normalised(candidates.log_totals(k_max) + logit(float(share)) * np.arange(k_max + 1))


def _normalised(log_weights: np.ndarray) -> np.ndarray:
    return log_weights - np.logaddexp.reduce(log_weights)
