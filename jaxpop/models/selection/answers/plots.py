"""The plot of inclusion probabilities."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxpop.errors import InputError
from jaxpop.results.plots import canvas
from jaxpop.results.plots.probabilities import error_bar


def plot_inclusion(
    inclusion: pd.Series, errors: pd.Series | None, top: int, ax: Axes | None
) -> Axes:
    if not isinstance(top, int | np.integer) or top < 1:
        raise InputError(f"top is {top!r}; give a whole number of predictors, 1 or more.")
    order = np.argsort(-inclusion.to_numpy(), kind="stable")[:top]
    shown, places = inclusion.iloc[order], np.arange(len(order))
    ax = canvas.panels(ax, 1.0 + 0.22 * len(order))[0, 0]
    ax.barh(places, shown, 0.7, color=np.where(shown > 0.5, canvas.BLUE, canvas.SKY))
    if errors is not None:
        ax.hlines(places, *error_bar(shown, errors.iloc[order]), color=canvas.INK, linewidth=1.2)
    ax.axvline(0.5, color=canvas.INK, linestyle=":", linewidth=0.8)
    ax.set_yticks(places, [canvas.label(name) for name in shown.index], **canvas.VERBATIM)
    ax.set(xlim=(0, 1), ylim=(len(order) - 0.4, -0.6))
    ax.set_xlabel("inclusion probability" + " ± 2 s.e." * (errors is not None))
    if len(order) < len(inclusion):
        ax.set_title(f"The top {len(order)} of {len(inclusion):,} predictors", size="medium")
    return ax
