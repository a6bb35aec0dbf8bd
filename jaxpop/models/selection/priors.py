"""The paper's prior on the coefficients and the noise."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpop.errors import InputError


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
