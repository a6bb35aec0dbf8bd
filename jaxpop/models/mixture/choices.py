"""Which model is fitted: what the user chose, else what a saved run began with, else a default."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxpop.errors import InputError, StorageError
from jaxpop.messages import flag, quoted, warning
from jaxpop.models.mixture.prior import PRIORS
from jaxpop.models.mixture.ties import Rounding, find_rounding, unsuitable
from jaxpop.running.run import ModelFacts
from jaxpop.running.storage.folder import Folder
from jaxpop.tables import Reduction, Table

FIRST_K_MAX, PAPERS_DF = 20, 4
ROUNDINGS = ("auto", "intervals", "points")


@dataclass(frozen=True)
class Choices:
    """Keywords of `fit_mixture`. None is a choice left open."""

    family: Any = None
    df: Any = None
    k_max: Any = None
    covariance: Any = None
    rounding: Any = None
    prior: Any = None
    padding: Any = None  # no keyword: whether the rows are padded

    def or_else(self, other: "Choices") -> "Choices":
        chosen = {name: value for name, value in vars(self).items() if value is not None}
        if self.df is not None:
            chosen.setdefault("family", "t")
        elif self.family == "learnt":
            chosen["df"] = None
        return replace(other, **chosen)

    def completed(self, preset: str = "default") -> "Choices":
        """Chosen tails give the paper's model, which takes every value as exact."""
        if self.family == "learnt" and self.df is not None:
            raise InputError(f"df is {self.df!r}, but the tails are to be learnt. Give only one.")
        family = "t" if preset == "paper" else "learnt"
        choices = self.or_else(Choices(family, PAPERS_DF, FIRST_K_MAX, "full"))
        if choices.family == "learnt":
            choices = replace(choices, df=None).or_else(Choices(rounding="auto", prior="pooled"))
        else:
            choices = choices.or_else(Choices(rounding="points", prior="jasra"))
        if choices.rounding not in ROUNDINGS:
            raise InputError(
                f"There is no rounding {choices.rounding!r}. Choose from {', '.join(ROUNDINGS)}."
            )
        return choices

    def intervals_of(self, reduction: Reduction) -> Rounding | None:
        # Centres and principal components are averages, not rounded measurements.
        averaged = len(reduction.values) < len(reduction.row_to_fitted)
        if averaged or reduction.components is not None:
            if self.rounding == "intervals":
                raise InputError(
                    "After --pca or --reduce-rows the values are averages, which stand for no "
                    f"intervals. Leave out {flag('rounding', 'intervals')}."
                )
            return None
        if self.rounding == "points":
            return None
        return find_rounding(reduction.values, reduction.log, always=self.rounding == "intervals")


def saved_choices(out: Any) -> Choices:
    """Those of the run in `out`; all open if there is none that can be read."""
    subject = _saved_subject(out)
    if subject is None or subject.kind != "mixture":
        return Choices()
    context, df = subject.context, float(subject.context["df"])
    return Choices(
        family="learnt" if np.isnan(df) else "normal" if np.isinf(df) else "t",
        df=df if np.isfinite(df) else None,
        k_max=len(subject.log_k_priors["k"]) - 1,
        # Release 0.1.0 had none of these.
        covariance=str(context.get("covariance", "full")),
        rounding=str(context.get("rounding", "points")),
        padding=str(context.get("padding", "none")) != "none",
        prior=str(context["prior"]) if str(context["prior"]) in PRIORS else None,
    )


def _saved_subject(out: Any) -> ModelFacts | None:
    if not (isinstance(out, str | os.PathLike) and out):
        return None
    folder = Folder(out)
    try:
        return folder.read_subject(folder.read_manifest()["id"])
    except StorageError:
        return None  # The run itself says what is wrong with the folder.


def without_unsuitable(table: Table, named: bool) -> Table:
    """The table less the columns that no mixture of densities suits, with a warning for each.

    Columns that the user `named` are refused instead.
    """
    reasons = zip(table.columns, map(unsuitable, table.values.T), strict=True)
    found = {name: why for name, why in reasons if why is not None}
    if not found:
        return table
    said = [
        f"Column {quoted(name)} {why}, so clusters would only sort the rows by it"
        for name, why in found.items()
    ]
    insist = f"fit it regardless with {flag('rounding', 'intervals')}"
    if named or len(found) == len(table.columns):
        raise InputError(f"{said[0]}. Choose other columns, split the rows by it, or {insist}.")
    kept = [name not in found for name in table.columns]
    notes = [n for n in table.notes if not any(f"Column {quoted(name)} " in n for name in found)]
    cure = f"Exclude it yourself to silence this, or {insist}."
    return replace(
        table,
        values=np.ascontiguousarray(table.values[:, kept]),
        columns=tuple(name for name in table.columns if name not in found),
        left_out=table.left_out | found,
        notes=(*notes, *(warning(f"{each}. It was left out. {cure}") for each in said)),
    )
