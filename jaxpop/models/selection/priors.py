"""The priors of variable selection: on the coefficients, and on which predictors are in."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln

from jaxpop.core.k_prior import log_k_prior_table
from jaxpop.errors import InputError
from jaxpop.messages import flag

_MOST_UNCAPPED = 100
_WIDE_K_MAX = 50


@dataclass(frozen=True)
class NormalInverseGamma:
    """The paper's prior: coefficients ~ N(m, σ²V) with V diagonal, and σ² ~ IG(a, b).

    Attributes:
        mean, variance: m and V for the predictors: one number, or one for each.
        intercept_mean, intercept_variance: m and V for the intercept.
        shape, scale: a and b.
        standardise: The prior is stated for predictors and a response with mean 0 and variance 1,
            so that units do not matter. If false, it is stated in the data's own units.
    """

    mean: ArrayLike = 0.0
    variance: ArrayLike = 1.0
    intercept_mean: float = 0.0
    intercept_variance: float = 100.0
    shape: float = 0.01
    scale: float = 0.01
    standardise: bool = True

    def __post_init__(self) -> None:
        for name in "intercept_variance", "shape", "scale":
            check_positive(f"The prior's {name}", getattr(self, name))
        if not (isinstance(self.intercept_mean, Real) and math.isfinite(self.intercept_mean)):
            raise InputError(
                f"The prior's intercept_mean is {self.intercept_mean!r}; give a finite number."
            )

    def by_predictor(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The means and the variances, each [count]."""
        try:
            means = np.broadcast_to(np.asarray(self.mean, float), count)
            variances = np.broadcast_to(np.asarray(self.variance, float), count)
        except (TypeError, ValueError):
            raise InputError(
                f"The prior's mean and variance must each be one number, or {count} numbers: one "
                "for each predictor."
            ) from None
        if not (np.isfinite([means, variances]).all() and (variances > 0).all()):
            raise InputError("The prior's means must be finite, and its variances finite and > 0.")
        return means, variances


def check_positive(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"{name} is {value!r}; give a finite number above 0.")


def choose_k_max(k_max: Any, rows: int, predictors: int, needs_full_rank: bool) -> int:
    """The user's limit, lowered to the largest model that there is, or the default."""
    if k_max is None:
        if predictors <= min(_MOST_UNCAPPED, rows - 2):
            return predictors
        return min(_WIDE_K_MAX, rows // 2, predictors)
    if not isinstance(k_max, int | np.integer) or k_max < 1:
        raise InputError(f"{flag('k_max', ...)} is {k_max!r}; give a whole number, 1 or more.")
    return int(min(k_max, predictors, rows - 1 if needs_full_rank else predictors))


def log_model_counts(predictors: int, k_max: int) -> np.ndarray:
    """[k_max + 1]: the log of the number of models of each size."""
    ks = np.arange(k_max + 1)
    return gammaln(predictors + 1) - gammaln(ks + 1) - gammaln(predictors - ks + 1)


def log_size_prior(model_prior: Any, predictors: int, k_max: int) -> np.ndarray:
    """log p(k) at k = 0..k_max. Models of one size are always equally likely."""
    if not isinstance(model_prior, str | Real):
        return log_k_prior_table(model_prior, k_max)
    if model_prior == "beta-binomial":
        return log_k_prior_table(None, k_max)
    share = 0.5 if model_prior == "uniform" else model_prior
    if not isinstance(share, Real) or not 0 < float(share) < 1:
        raise InputError(
            f"There is no model prior {model_prior!r}. Give 'beta-binomial', 'uniform', each "
            "predictor's prior probability (between 0 and 1), or a prior on k."
        )
    log_odds = math.log(share) - math.log1p(-share)
    log_weights = log_model_counts(predictors, k_max) + log_odds * np.arange(k_max + 1)
    return log_weights - np.logaddexp.reduce(log_weights)
