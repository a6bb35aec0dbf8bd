"""From a table of numbers to a mixture model, refusing what cannot be fitted."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.special import gammaln

from jaxpop.core.k_prior import log_k_prior_table
from jaxpop.errors import InputError
from jaxpop.models.mixture.model import Mixture
from jaxpop.models.mixture.moves.presets import MixtureWithMoves
from jaxpop.models.mixture.numerics.densities import Observations, row_products
from jaxpop.models.mixture.prior import MixturePrior, Units, resolve, standard_units
from jaxpop.models.mixture.ties import Rounding

FAMILIES = ("learnt", "t", "normal")
COVARIANCES = ("full", "diagonal", "shared")
MOST_COMPONENTS = 500
_LEAST_ROW_STEP = 16
# Of a column's variance, the share that the other columns must leave unexplained.
_LEAST_UNEXPLAINED = {np.dtype(np.float32): 1e-5, np.dtype(np.float64): 1e-9}


def build_mixture(
    values: np.ndarray,
    names: tuple[str, ...],
    *,
    family: str,
    df: Any,
    k_max: int,
    prior: MixturePrior | str,
    k_prior: Any,
    covariance: str = "full",
    rounding: Rounding | None = None,
    standard_results: bool = False,
) -> Mixture:
    """`values` [n, d] are finite, with no constant column.

    With `standard_results`, draws and likelihoods stay in standard units, for a caller that
    converts them in float64.
    """
    if family not in FAMILIES:
        raise InputError(f"There is no family {family!r}. Choose from {', '.join(FAMILIES)}.")
    if covariance not in COVARIANCES:
        raise InputError(
            f"There is no covariance {covariance!r}. Choose from {', '.join(COVARIANCES)}."
        )
    if family != "learnt" and not (isinstance(df, int | float | np.number) and df > 0):
        raise InputError(f"df is {df!r}; give degrees of freedom above 0, or the normal family.")
    if isinstance(k_max, int | np.integer) and k_max > MOST_COMPONENTS:
        raise InputError(f"k_max is {k_max}; the mixture sampler takes at most {MOST_COMPONENTS}.")
    log_k_prior = log_k_prior_table(k_prior, k_max, k_min=1)
    dtype = jax.dtypes.canonicalize_dtype(float)
    units = standard_units(values)
    standard = (values - units.shift) / units.scale
    if covariance != "diagonal":
        _check_independent(standard, names, _LEAST_UNEXPLAINED[dtype])
    intervals = None if rounding is None else rounding.in_units(*units)
    if standard_results:
        units = Units(np.zeros_like(units.shift), np.ones_like(units.scale))
    products, by_row = row_products(standard.T.astype(dtype))
    data = Observations(
        columns=standard.T,
        products=products,
        products_by_row=by_row,
        log_jacobian=-np.log(units.scale).sum(),
        df=None if family == "learnt" else float(df) if family == "t" else math.inf,
    )
    widths = None if rounding is None else rounding.least_widths
    hyperparameters = resolve(prior, values, covariance == "diagonal", widths)
    ks = np.arange(k_max + 1)
    totals = np.maximum(ks, 1) * hyperparameters.concentration
    log_weights = gammaln(ks + 1) + gammaln(totals) - gammaln(totals + len(values))
    tables: Any = (
        log_k_prior,
        gammaln(ks + 1),
        log_weights - log_weights[1],
        units,
        intervals,
        covariance,
    )
    model = MixtureWithMoves(data, hyperparameters, *tables)
    return jax.device_put(jax.tree.map(lambda leaf: np.array(leaf, dtype, order="C"), model))


def padded(model: Mixture) -> Mixture:
    """The same model on a round number of rows, four to a doubling, which share one program."""
    data, rows = model.data, model.data.rows
    step = max(_LEAST_ROW_STEP, 2 ** int(math.log2(rows)) // 4)
    places = np.arange(-(-rows // step) * step)
    sources = np.where(places < rows, places, 0)

    def longer(array: Any, axis: int = -1) -> Any:
        return np.take(np.asarray(array), sources, axis)

    data = replace(
        data,
        columns=longer(data.columns),
        products=longer(data.products),
        products_by_row=longer(data.products_by_row, axis=0),
        real=jax.device_put(places < rows),
    )
    return jax.device_put(
        replace(model, data=data, intervals=jax.tree.map(longer, model.intervals))
    )


def _check_independent(standard: np.ndarray, names: tuple[str, ...], least: float) -> None:
    rows, dimension = standard.shape
    if rows <= dimension:
        raise InputError(
            f"There are too few rows: {rows} for {dimension} columns. Give more rows than columns, "
            "choose columns (--columns), reduce them (--pca) or use --covariance diagonal."
        )
    # Directions from a central row, or one far outlier would make any columns look dependent.
    centred = standard - standard[np.abs(standard).sum(axis=1).argmin()]
    centred /= np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)
    centred /= np.linalg.norm(centred, axis=0)
    unexplained = np.diag(np.linalg.qr(centred, mode="r")) ** 2
    if unexplained.min() < least:
        raise InputError(
            f"The column {names[int(np.argmax(unexplained < least))]!r} is, to within rounding, a "
            "linear combination of those before it, so no component has a density. Leave it out "
            "(--columns or --exclude), or use principal components (--pca)."
        )
