"""Bars of posterior probabilities, with two standard errors either way."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxpop.results.plots import canvas

_LEAST_SHOWN = 0.0005


def plot_k(table: pd.DataFrame, block: str, occupied: pd.DataFrame | None, ax: Axes | None) -> Axes:
    ax = canvas.panels(ax, 3.0)[0, 0]
    series = [(table, "all components, k", canvas.BLUE)]
    if occupied is not None:
        series.append((occupied, "occupied components", canvas.ORANGE))
    seen = np.concatenate([one.index[one["p"] >= _LEAST_SHOWN] for one, _, _ in series])
    low, high = max(seen.min() - 1, min(seen.min(), table.index[0])), seen.max() + 1
    high = min(high, table.index[-1])
    width = 0.8 / len(series)
    for number, (whole, name, colour) in enumerate(series):
        shown = whole.loc[low:high]
        places = shown.index + (number - (len(series) - 1) / 2) * width
        ax.bar(places, shown["p"], width, color=colour, label=name)
        ax.vlines(places, *error_bar(shown["p"], shown["se"]), color=canvas.INK, linewidth=1.2)
    if occupied is None:
        ax.set_xlabel(canvas.k_label(block), **canvas.VERBATIM)
    else:
        ax.set_xlabel("number of components")
        ax.legend(ncols=2, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    ax.set(ylabel="posterior probability ± 2 s.e.", xlim=(low - 0.6, high + 0.6), ylim=(0, None))
    ax.xaxis.set_major_locator(canvas.whole_ticks(21))
    return ax


def error_bar(p: pd.Series, se: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The ends of two standard errors either way, within 0 and 1."""
    reach = 2 * np.nan_to_num(se.to_numpy())
    return np.maximum(p.to_numpy() - reach, 0), np.minimum(p.to_numpy() + reach, 1)
