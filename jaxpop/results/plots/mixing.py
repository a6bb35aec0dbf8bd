"""How well a run mixed: its traces and its ladder."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter, StrMethodFormatter

from jaxpop.messages import counted
from jaxpop.results.plots import canvas
from jaxpop.running.run import Run

_MOST_POINTS = 400


def plot_trace(run: Run, block: str | None, ax: Axes | None) -> Axes:
    """Of `block`'s k, or else of the log-likelihood: two populations as lines, all as colours."""
    series = (run.log_likelihood if block is None else run.ks[block])[:, :, 0]
    name = "log-likelihood" if block is None else canvas.k_label(block)
    stride = -(-series.shape[1] // _MOST_POINTS)
    shown, sweeps = series[:, ::stride], run.trace_sweeps[::stride]
    (lines, key), (image, scale) = canvas.panels(
        ax, 4.2, 2, 2, height_ratios=[2, 3], width_ratios=[40, 1]
    )
    key.remove()

    means = series.mean(axis=1)
    extremes = {int(means.argmin()): ("lowest", canvas.BLUE)}
    extremes.setdefault(int(means.argmax()), ("highest", canvas.ORANGE))
    for population, (which, colour) in extremes.items():
        legend = f"population {population}" + f" ({which} mean)" * (len(extremes) > 1)
        lines.step(sweeps, shown[population], color=colour, linewidth=0.8, alpha=0.85, label=legend)
    lines.legend(ncols=2, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), fontsize=9)
    lines.set_ylabel(name, **canvas.VERBATIM)
    lines.sharex(image)
    lines.tick_params(labelbottom=False)

    palette, ticks = colormaps["viridis"], None
    if block is None:
        low, high = np.quantile(shown, [0.01, 0.99])
    else:
        low, high = int(shown.min()) - 0.5, int(shown.max()) + 0.5
        palette, ticks = palette.resampled(round(high - low)), canvas.whole_ticks(6)
        lines.yaxis.set_major_locator(canvas.whole_ticks(5))
    extent = 0, run.trace_sweeps[-1], len(series) - 0.5, -0.5
    drawn = image.imshow(
        shown, palette, vmin=low, vmax=high, aspect="auto", interpolation="nearest", extent=extent
    )
    image.figure.colorbar(drawn, cax=scale, ticks=ticks).set_label(name, **canvas.VERBATIM)
    image.set(xlabel="sweep", ylabel="population")
    image.yaxis.set_major_locator(canvas.whole_ticks(8))
    image.xaxis.set_major_locator(canvas.whole_ticks(5))
    image.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    return lines


def plot_ladder(table: pd.DataFrame, trips: int, ax: Axes | None) -> Axes:
    """A ladder table's inverse temperatures above, and below how well its rungs communicate."""
    (top,), (bottom,) = canvas.panels(ax, 4.0, 2, 1)
    held = table["constrained"] if "constrained" in table else np.zeros(len(table), bool)
    free, constrained = table[~held], table[held]
    top.plot(free["inverse_temperature"], "o-", color=canvas.BLUE, markersize=4)
    if "swap_rate" in table:
        bottom.bar(free.index[:-1] + 0.5, free["swap_rate"].iloc[:-1], 0.8, color=canvas.BLUE)
        bottom.set(ylabel="swaps accepted", ylim=(0, 1))
    else:  # Simulated tempering has one chain, which visits the rungs.
        bottom.bar(free.index, free["share"], 0.8, color=canvas.BLUE)
        bottom.set(ylabel="share of sweeps")
    for rung, chain in constrained.iterrows():
        top.plot(rung, chain["inverse_temperature"], "s", color=canvas.ORANGE, markersize=4)
        bottom.bar(rung, chain["swap_rate"], 0.8, color=canvas.ORANGE)
        text = f"k {chain['k_min']}–{chain['k_max']}"
        bottom.text(rung, 0.03, text, rotation=90, ha="center", va="bottom", size=9)
    title = f"{counted(trips, 'round trip')} between the cold and hot ends"
    top.set_title(title if len(free) > 1 else "One rung, so no round trips", size="medium")
    top.set_ylabel("inverse\ntemperature")
    top.sharex(bottom)
    top.tick_params(labelbottom=False)
    bottom.set(xlabel="rung", xlim=(-0.6, len(table) - 0.4))
    bottom.xaxis.set_major_locator(canvas.whole_ticks(13))
    bottom.yaxis.set_major_formatter(PercentFormatter(1))
    return top
