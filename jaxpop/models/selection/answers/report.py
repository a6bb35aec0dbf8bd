"""A variable selection's own part of the report."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxpop.messages import listed
from jaxpop.results.report import page
from jaxpop.results.report.markup import Picture, Section, Table
from jaxpop.results.text import figure

if TYPE_CHECKING:
    from jaxpop.models.selection.answers.fit import SelectionFit

_MOST_LISTED, _MOST_NAMED, _MODELS = 25, 12, 5


def answer(fit: "SelectionFit") -> list[str]:
    chosen = inclusion_file(fit).query("inclusion > 0.5")["predictor"]
    verb = "is" if len(chosen) == 1 else "are"
    opening = (
        f"{len(chosen) or 'None'} of {len(fit.columns):,} predictors {verb} more likely in than out"
    )
    return [opening, *[f"For {fit.response}: {listed(chosen, _MOST_NAMED)}."] * bool(len(chosen))]


def inclusion_file(fit: "SelectionFit") -> pd.DataFrame:
    columns = [fit.inclusion, fit.inclusion_se, fit.coefficients, fit.coefficients_sd]
    frame = pd.concat(columns, axis=1).reset_index()
    return frame.sort_values("inclusion", ascending=False, kind="stable")


def inclusion_table(fit: "SelectionFit") -> Table:
    rows = [
        [name, f"{p:.3f} ± {se:.3f}", f"{figure(mean, sd)} ± {figure(sd, sd)}"]
        for name, p, se, mean, sd in inclusion_file(fit).head(_MOST_LISTED).itertuples(index=False)
    ]
    return Table(["predictor", "inclusion ± s.e.", "coefficient ± s.d."], rows, (0,))


def sections(fit: "SelectionFit") -> list[Section]:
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
        Section("Predictors", [Picture(fit.plot_inclusion, caption), inclusion_table(fit), note]),
        Section("The best models", [Table(["probability", "predictors"], models, (1,))]),
        *page.k_sections(fit, "predictors"),
        *page.left_out_sections(fit.left_out),
    ]
