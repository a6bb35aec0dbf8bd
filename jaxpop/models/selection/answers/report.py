"""A variable selection's own part of the report."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from jaxpop.messages import listed
from jaxpop.models.selection.answers.averaging import SelectionAnswers
from jaxpop.results.report.markup import Picture, Section, Table
from jaxpop.results.text import figure

_MOST_LISTED, _MOST_NAMED, _MODELS = 25, 12, 5


def answer(fit: SelectionAnswers) -> list[str]:
    chosen = fit.inclusion[list(fit.median_model)].sort_values(ascending=False, kind="stable").index
    verb = "is" if len(chosen) == 1 else "are"
    opening = (
        f"{len(chosen) or 'None'} of {len(fit.columns):,} predictors {verb} more likely in than out"
    )
    return [opening, *[f"For {fit.response}: {listed(chosen, _MOST_NAMED)}."] * bool(len(chosen))]


def inclusion_file(fit: SelectionAnswers, errors: pd.Series) -> pd.DataFrame:
    columns = [fit.inclusion, errors, fit.coefficients, fit.coefficients_sd]
    frame = pd.concat(columns, axis=1).reset_index()
    return frame.sort_values("inclusion", ascending=False, kind="stable")


def inclusion_table(fit: SelectionAnswers, errors: pd.Series) -> Table:
    shown = inclusion_file(fit, errors).head(_MOST_LISTED)
    rows = [
        [name, f"{p:.3f} ± {se:.3f}", f"{figure(mean, sd)} ± {figure(sd, sd)}"]
        for name, p, se, mean, sd in shown.itertuples(index=False)
    ]
    return Table(["predictor", "inclusion ± s.e.", "coefficient ± s.d."], rows, (0,))


def sections(fit: SelectionAnswers, errors: pd.Series, plot: Callable[..., Any]) -> list[Section]:
    caption = "Inclusion probabilities. Dark bars are above one half."
    models = [
        [
            f"{model.probability:.3f}",
            listed(model.predictors, _MOST_LISTED) or "the intercept alone",
        ]
        for model in fit.best_models(_MODELS).itertuples()
    ]
    note = (
        "Coefficients are averaged over models, and count 0 where a predictor is out. "
        "inclusion.csv lists every predictor."
    )
    return [
        Section("Predictors", [Picture(plot, caption), inclusion_table(fit, errors), note]),
        Section("The best models", [Table(["probability", "predictors"], models, (1,))]),
    ]
