"""The result of a run of any model."""

import math
import os
import warnings
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpop.errors import ConvergenceWarning, InputError
from jaxpop.results import evidence, export, ladders, text, verdict
from jaxpop.results.agreement import effective_draws
from jaxpop.results.report import folder, page
from jaxpop.results.report.markup import Part, Section
from jaxpop.running.run import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SITES_IN_NOTEBOOK = 12


class Fit:
    """Cold, mask-aware draws, p(k) with its errors, and the verdict. It prints as a report.

    `sample` and `load` make one. Throughout, `block` names a block (by default the first), and `ax`
    is the matplotlib axes to draw in (by default a new figure's).

    Args:
        run: What the sampler recorded.
    """

    def __init__(self, run: Run) -> None:
        self.run = run

    @property
    def blocks(self) -> tuple[str, ...]:
        """The names of the model's blocks; none if its dimension is fixed."""
        return tuple(self.run.subject.log_k_priors)

    def k_table(self, block: str | None = None) -> pd.DataFrame:
        """Columns `p` and `se`, indexed by k, for a block (by default the first)."""
        ks, p, se = verdict.k_probabilities(self.run, self._block(block))
        return pd.DataFrame({"p": p, "se": se}, index=pd.Index(ks, name="k"))

    def k_tables(self, block: str | None = None) -> dict[str, pd.DataFrame]:
        """`k_table` under "k", then a like table for any other count that the model reports."""
        other = self._occupied()
        return {"k": self.k_table(block)} | ({} if other is None else {"occupied": other})

    @cached_property
    def p_k(self) -> pd.Series:
        """The posterior probability of each k."""
        return self.k_table()["p"].rename("p_k")

    @cached_property
    def p_k_se(self) -> pd.Series:
        """The standard errors of `p_k`, from the agreement of the populations."""
        return self.k_table()["se"].rename("p_k_se")

    def k_trace(self, block: str | None = None) -> np.ndarray:
        """[populations, traced sweeps]: the cold chain's k, traced more finely than `draws`."""
        return self.run.ks[self._block(block)][:, :, 0]

    def effective_draws(self, block: str | None = None) -> float:
        """Of k, from the spread of the populations' means."""
        return effective_draws(self.k_trace(block))

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """Arrays [populations, draws, ...] by site, and each block's k under the block's name.

        A block's sites are [populations, draws, k_max, ...], with NaN (or -1) as padding.
        """
        found: dict[str, Any] = dict(self.run.draws.shared)
        for name, block in self.run.draws.blocks.items():
            found[name] = block.k
            mask = self.mask(name)
            for site, values in block.components.items():
                live = mask.reshape(mask.shape + (1,) * (values.ndim - mask.ndim))
                padding = {"f": np.nan, "b": False}.get(values.dtype.kind, -1)
                found[site] = np.where(live, values, padding)
        return found

    def mask(self, block: str | None = None) -> np.ndarray:
        """[populations, draws, k_max]: true where `draws` holds a live component."""
        return export.live_slots(self.run, self._block(block))

    @cached_property
    def acceptance(self) -> pd.DataFrame:
        """Acceptance rates with a row for each move and a column for each rung; NaN if untried."""
        rates = {
            label: tally.accepted.sum(axis=0)
            / np.where(tried := tally.proposed.sum(0), tried, np.nan)
            for label, tally in self.run.tallies.items()
        }
        return pd.DataFrame(rates).T.rename_axis(index="move", columns="rung")

    def ladder_table(self) -> pd.DataFrame:
        """A row for each rung: its inverse temperature, range of k and swap rate with the next."""
        return ladders.ladder_table(self.run)

    def ladder_summary(self) -> dict[str, float]:
        """The communication `barrier`, the `round_trips` and the `suggested_rungs`."""
        return ladders.ladder_summary(self.run)

    def log_evidence(self) -> evidence.Evidence:
        """The log marginal likelihood: its `value` and its `se`."""
        return self._evidence_with_warning()

    def evidence_by_k(self, block: str | None = None) -> pd.DataFrame:
        """The `log_evidence` given each k, and its `se`; NaN where the run cannot tell."""
        block = self._block(block)
        self._evidence_with_warning()
        return evidence.by_k(self.run, block)

    def bayes_factors(self, against: int | None = None, block: str | None = None) -> pd.DataFrame:
        """Of each k `against` one (by default the most probable), with the error of the log."""
        return evidence.bayes_factors(self.run, self._block(block), against)

    @property
    def seconds(self) -> dict[str, float]:
        """The wall time of each phase: "compile", "warmup" and "sampling"."""
        return dict(self.run.seconds)

    @cached_property
    def doubts(self) -> list[str]:
        """Why the run has not converged; empty if it has."""
        return verdict.doubts(self.run)

    @property
    def converged(self) -> bool:
        """The verdict: true if there is no doubt."""
        return not self.doubts

    @cached_property
    def warnings(self) -> list[str]:
        """Sentences to pass on: the doubts with their cures, and other cautions."""
        unconverged = (
            f"The run has not converged: {'; '.join(self.doubts)}. Do not rely on it yet. "
            + " ".join(self._advice())
        )
        stopped = [f"Interrupted after {self.run.sweeps:,} sweeps."] * self.run.interrupted
        return stopped + [unconverged] * bool(self.doubts) + self._cautions()

    def summary(self) -> dict[str, Any]:
        """The answer and its diagnostics, as values that `json.dumps` takes."""
        run = self.run
        tables = {block: self.k_table(block) for block in self.blocks}
        by_block = {
            block: {"p_k": table["p"].to_dict(), "p_k_se": table["se"].to_dict()}
            for block, table in tables.items()
        }
        return plain(
            {
                **(by_block[self.blocks[0]] if self.blocks else {}),
                **({"blocks": by_block} if len(by_block) > 1 else {}),
                "converged": self.converged,
                "warnings": self.warnings,
                **self._details(),
                "effective_draws": self.effective_draws() if self.blocks else None,
                "r_hat": max(verdict.r_hats(run).values()),
                "populations": len(run.round_trips),
                "sweeps": run.sweeps,
                "warmup": run.warmup,
                "inverse_temperatures": run.ladder.inverse_temperatures,
                "constrained": run.ladder.constrained,
                **self.ladder_summary(),
                "acceptance": {move: list(row) for move, row in self.acceptance.iterrows()},
                "seconds": run.seconds,
                "device": run.device,
            }
        )

    def to_arviz(self) -> Any:
        """An `InferenceData` under ArviZ 0.23, a `DataTree` under 1.x. A population is a chain.

        The posterior holds `draws`, and `sample_stats` each block's mask, as "<block>_mask".
        """
        return export.to_arviz(self.run, self.draws | self._derived_sites(), self._axis_names())

    def to_frame(self, block: str | None = None) -> pd.DataFrame:
        """A row for each live component of each draw; without blocks, a row for each draw."""
        block = self._block(block) if block or self.blocks else None
        return export.to_frame(self.run, self.draws, block, self._axis_names())

    def plot_k(self, block: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """p(k), with two standard errors either way."""
        from jaxpop.results.plots.probabilities import plot_k

        return plot_k(self.k_table(block), self._block(block), self._occupied(), ax)

    def plot_trace(self, block: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """k in every population, sweep by sweep; without blocks, the log-likelihood."""
        from jaxpop.results.plots.mixing import plot_trace

        return plot_trace(self.run, self._block(block) if block or self.blocks else None, ax)

    def plot_ladder(self, *, ax: "Axes | None" = None) -> "Axes":
        """The inverse temperatures, the swap rates between them, and the round trips."""
        from jaxpop.results.plots.mixing import plot_ladder

        return plot_ladder(self.ladder_table(), int(self.run.round_trips.sum()), ax)

    def write_report(self, out: str | os.PathLike) -> Path:
        """Write summary.json, the model's CSV and report.html in `out`; return the page's path."""
        path = Path(out).expanduser()
        folder.write_data(path, self.summary(), self._files())
        sections = [*self._sections(), *page.diagnostics(self)]
        return folder.write_page(path, page.page(self._opening(), sections))

    def __repr__(self) -> str:
        rows = text.rows_each(len(self.blocks))
        return text.paragraphs(
            [
                [self._verdict_line(), *(f"Warning: {warning}" for warning in self.warnings)],
                self._headline(),
                *(text.k_lines(block, self.k_tables(block), rows) for block in self.blocks),
                self._findings(),
                text.run_lines(self.run),
            ]
        )

    def _repr_html_(self) -> str:
        return page.notebook_table(self._opening(), self._compact_tables())

    def _opening(self) -> page.Opening:
        # A doubt that the model itself raised holds its own cure, and adds no advice to a warning.
        advice = [line for line in self._advice() if any(line in w for w in self.warnings)]
        verdict = self._verdict_line(), self.doubts, advice, self.warnings
        return page.Opening(self._answer(), self._headline(), *verdict)

    def _evidence_with_warning(self) -> evidence.Evidence:
        estimate, doubts = evidence.log_evidence(self.run)
        if self.doubts:
            doubts = [f"the run has not converged ({'; '.join(self.doubts)})", *doubts]
        if doubts:
            warning = f"Do not rely on this evidence or its error yet: {'; '.join(doubts)}."
            warnings.warn(warning, ConvergenceWarning, stacklevel=3)
        return estimate

    def _verdict_line(self) -> str:
        return text.verdict_line(self.converged, self.effective_draws() if self.blocks else np.nan)

    def _advice(self) -> list[str]:
        if self.converged:
            return []
        # A subclass may have doubts of its own, of which the verdict knows nothing.
        return list(verdict.advice(self.run)) or ["Run for longer (more sweeps or seconds)."]

    # What a subclass adds for its own model.

    def _attach(self, model: Any) -> None:
        """Take the model that was sampled, for answers that need it. A loaded run has none."""

    def _headline(self) -> list[str]:
        """Lines that open the printed report: what was fitted to what."""
        return []

    def _findings(self) -> list[str]:
        """Lines that follow p(k) in the printed report."""
        return text.site_lines(self.run)

    def _answer(self) -> list[str]:
        """The page's title, then any lines that go under it."""
        lines = [text.most_probable(text.k_name(name), self.k_table(name)) for name in self.blocks]
        return lines or ["The posterior of a model of fixed dimension"]

    def _occupied(self) -> pd.DataFrame | None:
        """The posterior of the number of occupied components, to show beside k."""
        return None

    def _sections(self) -> list[Section]:
        """Of the page, between the verdict and the diagnostics."""
        return page.k_sections(self) + page.shared_sections(self)

    def _compact_tables(self) -> list[Part]:
        """What a notebook shows."""
        tables = [page.k_table(self, block) for block in self.blocks]
        return [*tables, *page.shared_table(self, _SITES_IN_NOTEBOOK)]

    def _files(self) -> dict[str, pd.DataFrame]:
        """The report's CSV files, by name."""
        return {}

    def _axis_names(self) -> export.AxisNames:
        return {}

    def _derived_sites(self) -> dict[str, np.ndarray]:
        """More arrays [populations, draws, ...] for ArviZ."""
        return {}

    def _details(self) -> dict[str, Any]:
        """More entries for `summary`."""
        return {}

    def _cautions(self) -> list[str]:
        return list(verdict.cautions(self.run))

    @classmethod
    def _can_read(cls, run: Run) -> bool:
        """Whether `run` has yet drawn what this class needs."""
        return True

    def _precise_to(self, tolerance: float) -> bool:
        """Whether a run of no set length may stop."""
        # The verdict knows which of its own doubts no sampling would clear.
        return verdict.precise_to(self.run, tolerance) and self.doubts == verdict.doubts(self.run)

    def _block(self, block: str | None) -> str:
        if not self.blocks:
            raise InputError("This model has a fixed dimension, so it has no k. Read `draws`.")
        if block is not None and block not in self.blocks:
            raise InputError(f"There is no block {block!r}. Choose from {list(self.blocks)}.")
        return block or self.blocks[0]


def plain(value: Any) -> Any:
    """The same with string keys, Python numbers, lists, and None for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
