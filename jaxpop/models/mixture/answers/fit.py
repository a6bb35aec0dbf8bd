"""The result of a mixture run."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpop.core.state import Block, Position
from jaxpop.models.mixture.answers import report as report
from jaxpop.models.mixture.answers.clusters import MixtureAnswers
from jaxpop.models.mixture.prior import standard_units
from jaxpop.results import text
from jaxpop.results.export import AxisNames
from jaxpop.results.fit import Fit
from jaxpop.results.report import page
from jaxpop.results.report.markup import Part, Section
from jaxpop.running.run import Run
from jaxpop.tables import Reduction, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEAR_FLOOR = 3.0
_SHARE_NEAR_FLOOR = 0.05
_MOST_NAMES = 8


def mixture_context(
    table: Table, reduction: Reduction, df: float, prior: str, psi_floor: Any, source: Any = None
) -> dict[str, np.ndarray]:
    """All that `MixtureFit` needs beside the draws."""
    return {
        **{f"reduction_{name}": value for name, value in reduction.to_arrays().items()},
        "name": np.array(table.name),
        "row_ids": np.array(table.row_ids, str),
        "source_rows": table.source_rows,
        "row_labels": _row_labels(source, table),
        "left_out": np.array(list(table.left_out.items()), str).reshape(-1, 2),
        "notes": np.array(table.notes, str),
        "df": np.array(df),
        "prior": np.array(prior),
        "psi_floor": np.asarray(psi_floor),
    }


def _row_labels(source: Any, table: Table) -> np.ndarray:
    """A pandas source's own index, so that `frame["c"] = clusters["cluster"]` lines up."""
    if isinstance(source, pd.DataFrame | pd.Series):
        labels = source.index.to_numpy()
        if source.index.inferred_type == "string":
            labels = labels.astype(str)
        if labels.dtype.kind in "iufMU":
            return labels[table.source_rows]
    return table.source_rows


class MixtureFit(MixtureAnswers, Fit):
    """`draws` has "k", "weights", "means", "covariances" (for t, the scale matrices) and "psi"."""

    def __init__(self, run: Run) -> None:
        context = run.subject.context
        prefix = "reduction_"
        self.reduction = Reduction.from_arrays(
            {name[len(prefix) :]: context[name] for name in context if name.startswith(prefix)}
        )
        self.values, self.columns = self.reduction.values, self.reduction.columns
        self.name, self.df = str(context["name"]), float(context["df"])
        self.row_ids = tuple(context["row_ids"].tolist())
        self.source_rows = context["source_rows"]
        self.left_out: dict[str, str] = dict(context["left_out"].tolist())
        self.notes = (*context["notes"].tolist(), *self.reduction.notes)
        self._collapsed = _collapsed_columns(run)
        super().__init__(_in_own_units(run, self.values))

    def plot_data(
        self,
        columns: Sequence[str | int] | str | int | None = None,
        k: int | None = None,
        *,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """One fitted column with its density, or several (the first four) with ellipses."""
        from jaxpop.models.mixture.answers.plots import plot_data

        labels = self._fitted_membership(k).argmax(axis=1)
        return plot_data(self.values, self.columns, labels, self._labelling(k), columns, ax)

    def _headline(self) -> list[str]:
        family = "normal" if self.df == math.inf else f"t({self.df:g})"
        rows = len(self.values)
        left_out = [f"{name} ({why})" for name, why in self.left_out.items()]
        return [
            f"Mixture of {family} components, {self.run.subject.context['prior']} prior",
            f"{self.name or 'Data'}: {rows:,} rows of {_listed(list(self.columns))}",
            *([f"Left out: {_listed(left_out)}"] if left_out else []),
            *self.notes,
        ]

    def _findings(self) -> list[str]:
        return []

    def _answer(self) -> list[str]:
        occupied = text.most_probable("number that hold rows", self.occupied)
        title = text.most_probable("number of components", self.k_table())
        return [title, f"{occupied}. {report.clusters_line(self)}"]

    def _occupied(self) -> pd.DataFrame:
        return self.occupied

    def _sections(self) -> list[Section]:
        clusters = report.clusters_section(self)
        return [*page.k_sections(self), clusters, *page.left_out_sections(self.left_out)]

    def _compact_tables(self) -> list[Part]:
        return [page.k_table(self, "k")]

    def _files(self) -> dict[str, pd.DataFrame]:
        return {"clusters.csv": report.clusters_file(self)}

    def _axis_names(self) -> AxisNames:
        square = [("column", self.columns), ("other_column", self.columns)]
        return {"means": square[:1], "covariances": square, "psi": square}

    def _details(self) -> dict[str, Any]:
        return {
            "p_occupied": self.occupied["p"].to_dict(),
            "p_occupied_se": self.occupied["se"].to_dict(),
            "rows": len(self.values),
            "columns": self.columns,
            "family": "normal" if self.df == math.inf else "t",
            "df": self.df,
            "prior": self.run.subject.context["prior"],
            "k_max": len(self.run.subject.log_k_priors["k"]) - 1,
            "left_out": self.left_out,
            "notes": self.notes,
        }

    def _cautions(self) -> list[str]:
        cautions = super()._cautions()
        if self._collapsed.any():
            names = _listed([self.columns[index] for index in np.flatnonzero(self._collapsed)])
            cautions.append(
                f"Components have narrowed to the rounding of {names}, so k may be counting tied "
                "values. Add uniform noise as wide as the rounding step, or leave the column out."
            )
        return cautions


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {more:,} more" if more > 0 else "")


def _collapsed_columns(run: Run) -> np.ndarray:
    psi = np.asarray(run.draws.shared["psi"], float)
    precisions = np.diagonal(np.linalg.pinv(psi, hermitian=True), axis1=-2, axis2=-1)
    near = precisions * run.subject.context["psi_floor"] * _NEAR_FLOOR > 1
    return near.reshape(-1, psi.shape[-1]).mean(axis=0) > _SHARE_NEAR_FLOOR


def _in_own_units(run: Run, values: np.ndarray) -> Run:
    """The run is in standard units, since float32 could not hold a column with a large offset."""
    shift, scale = standard_units(values)
    squares = np.outer(scale, scale)
    block = run.draws.blocks["k"]
    components: Any = {
        "weights": np.asarray(block.components["weights"], float),
        "means": shift + scale * np.asarray(block.components["means"]),
        "covariances": squares * np.asarray(block.components["covariances"]),
    }
    shared: Any = {"psi": squares * np.asarray(run.draws.shared["psi"])}
    return replace(
        run,
        draws=Position({"k": Block(block.k, components)}, shared),
        log_likelihood=run.log_likelihood - len(values) * np.log(scale).sum(),
    )
