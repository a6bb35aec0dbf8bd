"""Both conjugate priors as one penalised least-squares problem, prepared in float64.

For a set of predictors, let the misfit be the least value over δ of
‖target − Σ δⱼ columnⱼ‖² + Σ ridgeⱼ² (δⱼ − prior meanⱼ)², and let the pivots be the squared diagonal
of that problem's QR factor. Then the log marginal likelihood is

    constant + Σ log penaltyⱼ − power × log(1 + misfit) [− ½ Σ log pivotⱼ, if there is a ridge].

What no model can fit is scaled to the 1 in log(1 + misfit), and never subtracted, so that many
rows and a near-perfect fit cost float32 little accuracy.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from scipy.special import gammaln

from jaxpop.errors import InputError
from jaxpop.models.selection.priors import NormalInverseGamma

# The g-prior needs independent columns. One that earlier ones explain to 1 - R² below this is not.
LEAST_PIVOT = 1e-10
_LARGEST_TARGET = 1e15


@dataclass(frozen=True, eq=False)
class Problem:
    """A coefficient is δ × unit; the intercept is N(base − centres · coefficients, share × σ²)."""

    columns: np.ndarray  # [p, min(rows, p)]; with its ridge, each has length 1
    target: np.ndarray  # [min(rows, p)]
    ridge: np.ndarray  # [p]; 0 under the g-prior
    prior_means: np.ndarray  # [p]
    log_penalties: np.ndarray  # [p]
    power: float
    constant: float
    units: np.ndarray  # [p]
    response_unit: float
    centres: np.ndarray  # [p]
    intercept_base: float
    intercept_share: float

    @property
    def has_ridge(self) -> bool:
        return bool(self.ridge.any())

    def log_likelihood(
        self, log_penalty: np.ndarray, log_determinant: np.ndarray, misfit: np.ndarray
    ) -> np.ndarray:
        occam = log_penalty - log_determinant / 2 if self.has_ridge else log_penalty
        return self.constant + occam - self.power * np.log1p(misfit)

    def mean_variance(self, misfit: np.ndarray) -> np.ndarray:
        """E(σ² | model) in the target's units; NaN where there are too few rows for it to exist."""
        return (1 + misfit) / (2 * self.power - 2 if self.power > 1 else np.nan)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        values: dict[str, Any] = {f.name: np.asarray(arrays[f.name])[()] for f in fields(cls)}
        return cls(**values)


def g_problem(predictors: np.ndarray, response: np.ndarray, g: float) -> Problem:
    """Zellner's prior, a flat intercept and p(σ²) ∝ 1/σ². The null model's log-likelihood is 0."""
    rows, count = predictors.shape
    table, means, spreads = _standardised(predictors, response)
    columns, target, unexplained = _compressed(table / math.sqrt(rows))
    shrinkage, power = g / (1 + g), (rows - 1) / 2
    floor = 1 / (1 + g) + shrinkage * unexplained
    response_unit = spreads[-1] * math.sqrt(rows * floor)
    return Problem(
        columns=columns,
        target=_checked(target * math.sqrt(shrinkage / floor)),
        ridge=np.zeros(count),
        prior_means=np.zeros(count),
        log_penalties=np.full(count, -math.log1p(g) / 2),
        power=power,
        constant=-power * math.log(floor),
        units=response_unit / (spreads[:-1] * math.sqrt(rows / shrinkage)),
        response_unit=response_unit,
        centres=means[:-1],
        intercept_base=means[-1],
        intercept_share=1 / rows,
    )


def nig_problem(predictors: np.ndarray, response: np.ndarray, prior: NormalInverseGamma) -> Problem:
    """The paper's prior. The likelihood is the density of the response in its own units."""
    rows, count = predictors.shape
    prior_means, variances = prior.by_predictor(count)
    table, means, spreads = _standardised(predictors, response)
    origins, steps = (means, spreads) if prior.standardise else (0 * means, np.ones(count + 1))
    offsets = (means - origins) / steps
    offsets[-1] -= prior.intercept_mean

    # Integrating the intercept out leaves one more row, which ties the fit at the means to m.
    dilution = 1 + rows * prior.intercept_variance
    table = np.vstack([table * (spreads / steps), offsets * math.sqrt(rows / dilution)])
    columns, target, unexplained = _compressed(table)
    lengths = np.sqrt(np.sum(columns**2, axis=1) + 1 / variances)
    ridge = 1 / (lengths * np.sqrt(variances))
    floor, power = 2 * prior.scale + unexplained, prior.shape + rows / 2
    constant = (
        gammaln(power)
        - gammaln(prior.shape)
        + prior.shape * math.log(2 * prior.scale)
        - power * math.log(floor)
        - math.log(dilution) / 2
        - rows * (math.log(math.pi) / 2 + math.log(steps[-1]))
    )
    response_unit, pull = steps[-1] * math.sqrt(floor), 1 / dilution
    return Problem(
        columns=columns / lengths[:, None],
        target=_checked(target / math.sqrt(floor)),
        ridge=ridge,
        prior_means=_checked(prior_means * lengths / math.sqrt(floor)),
        log_penalties=np.log(ridge),
        power=power,
        constant=constant,
        units=response_unit / (lengths * steps[:-1]),
        response_unit=response_unit,
        centres=(means - pull * steps * offsets)[:-1],
        intercept_base=(means - pull * steps * offsets)[-1],
        intercept_share=(1 - pull) / rows,
    )


def _standardised(predictors: np.ndarray, response: np.ndarray) -> tuple[np.ndarray, ...]:
    """The table [rows, p + 1] with the response last, and its columns' means and spreads."""
    table = np.column_stack([predictors, response])
    means = table.mean(axis=0)
    table -= means
    # Twice, since a large offset leaves a rounding error that would act as an intercept.
    table -= table.mean(axis=0)
    widths = np.abs(table).max(axis=0)
    table /= widths
    spreads = table.std(axis=0)
    table /= spreads
    return table, means, widths * spreads


def _compressed(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Columns and a target of at most p rows with the same products, and the squares left over."""
    rows, count = len(table), table.shape[1] - 1
    if rows <= count:
        return np.ascontiguousarray(table[:, :-1].T), table[:, -1], 0.0
    factor = np.asarray(np.linalg.qr(table, mode="r"))
    return np.ascontiguousarray(factor[:-1, :-1].T), factor[:-1, -1], factor[-1, -1] ** 2


def _checked(values: np.ndarray) -> Any:
    if not np.abs(values).max() < _LARGEST_TARGET:
        raise InputError(
            "The prior is too far from the scale of the data to compute with. Lower g, or bring "
            "the prior's mean and scale nearer to the response's."
        )
    return values
