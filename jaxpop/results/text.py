"""The short report that a result prints as, and the wording that the page shares with it."""

import math
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxpop.results.ladders import ladder_lines
from jaxpop.running.run import Run

_WIDTH = 96
_BAR_WIDTH = 30
_LEAST_SHOWN = 0.001
_MOST_SITES = 12


def paragraphs(sections: Sequence[Sequence[str]]) -> str:
    return "\n\n".join("\n".join(map(_wrapped, lines)) for lines in sections if lines)


def k_name(block: str) -> str:
    return "k" if block == "k" else f"number of {block}"


def most_probable(name: str, table: pd.DataFrame) -> str:
    low, high = table.index[np.searchsorted(table["p"].cumsum(), [0.05, 0.95])]
    return f"Most probable {name}: {table['p'].idxmax()} (90% interval {low} to {high})"


def shown_rows(tables: Sequence[pd.DataFrame]) -> list[tuple[int, np.ndarray]]:
    """Each k worth showing, with a row (p, se) for each table."""
    seen = np.concatenate([t.index[t["p"] >= min(_LEAST_SHOWN, t["p"].max())] for t in tables])
    ks = range(seen.min(), seen.max() + 1)
    cells = np.stack([t.reindex(ks, fill_value=0.0)[["p", "se"]] for t in tables], axis=1)
    return list(zip(ks, cells, strict=True))


def figure(value: float, spread: float) -> str:
    """`value`, to the second digit of its uncertainty."""
    if not (math.isfinite(value) and 0 < spread < math.inf):
        return f"{value:.4g}"
    decimals = 1 - math.floor(math.log10(spread))
    if decimals <= 6 and abs(value) < 1e12:
        return f"{value:z,.{max(decimals, 0)}f}"
    digits = decimals + math.floor(math.log10(abs(value) or spread))
    return f"{value:.{min(max(digits, 0), 15)}e}"


def site_rows(run: Run, most: int) -> tuple[list[list[str]], int]:
    """Name, mean, s.d., 5% and 95% of the numbers outside any block; and how many are left off."""
    rows: list[list[str]] = []
    count = 0
    for site, drawn in run.draws.shared.items():
        values = np.asarray(drawn)
        count += values[0, 0].size
        for _, cell in zip(range(most - len(rows)), np.ndindex(values.shape[2:]), strict=False):
            series = values[(..., *cell)].astype(float)
            with np.errstate(invalid="ignore"):
                figures = series.mean(), series.std(), *np.quantile(series, [0.05, 0.95])
            name = site + (str(list(cell)) if cell else "")
            rows.append([name, *(figure(value, figures[1]) for value in figures)])
    return rows, count - len(rows)


def site_lines(run: Run) -> list[str]:
    rows, rest = site_rows(run, _MOST_SITES)
    if not rows:
        return []
    lines = aligned([["", "mean", "s.d.", "5%", "95%"], *rows])
    return lines + [f"and {rest:,} more, in `draws`"] * bool(rest)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """A table whose first column holds names."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, row, widths)]) for name, *row in rows]


def verdict_line(converged: bool, effective: float) -> str:
    verdict = "Converged: the populations agree." if converged else "NOT CONVERGED."
    if np.isfinite(effective):
        verdict += f" About {float(f'{effective:.2g}'):,.0f} effective draws of k."
    return verdict


def run_lines(run: Run) -> list[str]:
    seconds = run.seconds
    rates = [
        f"{label} {tally.accepted.sum() / tally.proposed.sum():.1%}"
        for label, tally in run.tallies.items()
        if tally.proposed.any()
    ]
    chains = f"{len(run.ladder)} chain{'s' * (len(run.ladder) > 1)}"
    return [
        f"{len(run.round_trips)} × {chains}, {run.sweeps:,} sweeps after {run.warmup:,} of "
        f"warm-up, on {run.device}.",
        f"Seconds: {seconds['compile']:.1f} compiling, {seconds['warmup']:.1f} warming up, "
        f"{seconds['sampling']:.1f} sampling.",
        f"Accepted: {', '.join(rates)}.",
        *ladder_lines(run),
    ]


def _wrapped(line: str) -> str:
    return textwrap.fill(line, _WIDTH, subsequent_indent="  ") if len(line) > _WIDTH else line


def k_lines(block: str, tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """`tables` are those of `Fit.k_tables`."""
    table, others = tables["k"], list(tables)[1:]
    lines = [most_probable(k_name(block), table)]
    lines += [most_probable(f"number of {name} components", tables[name]) for name in others]
    titles = "".join(f"  p(k {name})" for name in others)
    lines.append(f"   k   p(k)  ± s.e.  {'':{_BAR_WIDTH}}{titles}".rstrip())
    for k, ((p, se), *beside) in shown_rows(list(tables.values())):
        bar = "#" * round(_BAR_WIDTH * p / table["p"].max())
        rest = "".join(f"  {p:.3f} ± {se:.3f}" for p, se in beside)
        lines.append(f"{k:4d}  {p:.3f}   {se:.3f}  {bar:{_BAR_WIDTH}}{rest}".rstrip())
    return lines
