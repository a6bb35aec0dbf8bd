"""Warnings that the model, rather than the run's length, is at fault."""

import math
from collections.abc import Iterator

import numpy as np

from jaxpop.messages import flag, listed
from jaxpop.models.mixture.answers.clustering.draws import MixtureDraws
from jaxpop.models.mixture.answers.tails import better_df
from jaxpop.running.run import Run

_NEAR_FLOOR = 3.0
_SHARE_NEAR_FLOOR = 0.05
_SHARE_UNMOVED = 0.5
# In float32 a log ratio's error is near 0.6 a million rows, and grows in proportion.
_MOST_ROWS_IN_FLOAT32 = 50_000
_MASS_AT_K_MAX, _MASS_WHILE_STARTING, _STARTING_SWEEPS = 0.01, 0.25, 250
_FEW_ROWS, _SHARE_FILLED = 3, 0.75


def tied_values(run: Run, columns: tuple[str, ...]) -> Iterator[str]:
    """`run` is in standard units."""
    context = run.subject.context
    psi = np.asarray(run.draws.shared["psi"], float)
    precisions = np.diagonal(np.linalg.pinv(psi, hermitian=True), axis1=-2, axis2=-1)
    nearness = precisions * context["psi_floor"]
    near = np.mean(nearness * _NEAR_FLOOR > 1, axis=(0, 1)) > _SHARE_NEAR_FLOOR
    # Draws of Ψ under its floor are refused, which can hold it well above that floor.
    unmoved = np.all(psi[:, 1:] == psi[:, :-1], axis=(-2, -1))
    is_drawn = bool({"gibbs", "psi"} & set(run.tallies))
    if is_drawn and unmoved.sum() > _SHARE_UNMOVED * unmoved.size > 0:
        variances = np.nan_to_num(run.draws.blocks["k"].components["covariances"], nan=np.inf)
        variances = np.diagonal(variances, axis1=-2, axis2=-1).min(axis=-2)
        near[np.argmax(np.median(context["psi_floor"] / variances, axis=(0, 1)))] = True
    names = [name for name, found in zip(columns, near, strict=True) if found]
    if names := [name for name in names if name not in context.get("intervals", ())]:
        yield (
            f"Components have narrowed to the rounding of {listed(names, 8)}, so k may be counting "
            "tied values, and a longer run will not help. Take them as rounded, with "
            f"{flag('rounding', 'intervals')}, or leave the column out."
        )


def too_many_rows(run: Run, rows: int) -> Iterator[str]:
    if rows > _MOST_ROWS_IN_FLOAT32 and run.subject.context["psi_floor"].dtype == np.float32:
        yield (
            f"With {rows:,} rows, float32's rounding adds up in the log acceptance ratios, and "
            "can bias p(k) by more than its standard errors. Use --float64, or in Python "
            'jax.config.update("jax_enable_x64", True).'
        )


def misfitting_tails(draws: MixtureDraws, values: np.ndarray) -> Iterator[str]:
    if (df := better_df(draws, values)) is not None:
        yield (
            f"The data's tails are {'lighter' if df > draws.df else 'heavier'} than those of "
            f"{family_name(draws.df)} components: {family_name(df)} ones fit far better, so k may "
            f"count components that only mend the tails. Use {flag('family', 'learnt')}."
        )


def family_name(df: float) -> str:
    return "normal" if df == math.inf else f"t({df:g})"


def presses_on_k_max(run: Run, rows: int) -> bool:
    """True if draws reach k_max with their components in use. Empty ones reach any limit."""
    block = run.draws.blocks["k"]
    full = np.asarray(block.k) == block.k_max
    least = _MASS_AT_K_MAX if run.warmup >= _STARTING_SWEEPS else _MASS_WHILE_STARTING
    if full.mean() <= least:
        return False
    filled = np.asarray(block.components["weights"])[full] * rows >= _FEW_ROWS
    return bool(filled.mean() >= _SHARE_FILLED)
