"""The rows with the fitted mixture: a density for one column, ellipses for more."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D

from jaxpop.errors import InputError
from jaxpop.messages import listed, quoted
from jaxpop.models.mixture.answers.clustering.draws import MixtureDraws, decomposed
from jaxpop.models.mixture.answers.clustering.relabelling import Labelling
from jaxpop.models.mixture.answers.prediction import density_curves
from jaxpop.results.plots import canvas

ELLIPSE_MASS = 0.8
_DEFAULT_COLUMNS, _MOST_COLUMNS = 4, 8
_MOST_POINTS = 5000
_CURVE_DRAWS, _CURVE_POINTS = 1000, 400
_MOST_IN_LEGEND = 20


def plot_data(
    values: np.ndarray,
    names: Sequence[str],
    labels: np.ndarray,
    labelling: Labelling,
    columns: Sequence[str | int] | str | int | None,
    ax: Axes | None,
) -> Axes:
    chosen = _chosen(names, columns)
    if len(chosen) == 1:
        ax = canvas.panels(ax, 3.4)[0, 0]
        _density(ax, values[:, chosen[0]], labelling, chosen[0])
        ax.set_xlabel(canvas.label(names[chosen[0]], 60), **canvas.VERBATIM)
        return ax

    side = len(chosen) - 1
    axes = canvas.panels(ax, 4.2 if side == 1 else 5.4, side, side)
    colours = to_rgba_array(canvas.colours(labelling.count))
    drawn = labelling.parameters()
    centres = np.nanmedian(drawn["means"], axis=0)
    shapes = _typical(drawn["covariances"])
    rows, radius = _sampled_rows(labels), _radius(labelling.draws.df)
    limits = _limits(values[rows], centres, radius * np.sqrt(np.diagonal(shapes, 0, 1, 2)))
    size = float(np.clip(4000 / len(rows) / side, 2, 16))
    for (row, column), panel in np.ndenumerate(axes):
        if column > row:
            panel.set_axis_off()
            continue
        pair = [chosen[column], chosen[row + 1]]
        points = values[rows][:, pair].T
        panel.scatter(
            *points, size, colours[labels[rows]], alpha=0.6, linewidths=0, rasterized=True
        )
        panel.set(xlim=limits[pair[0]], ylim=limits[pair[1]])
        for centre, shape, colour in zip(centres, shapes, colours, strict=True):
            outline = radius * _ellipse(shape[np.ix_(pair, pair)]) + centre[pair]
            panel.plot(*outline.T, color=colour * [0.8, 0.8, 0.8, 1], linewidth=1.2)
        longest = 60 // side + 2
        if row == side - 1:
            panel.set_xlabel(canvas.label(names[pair[0]], longest), **canvas.VERBATIM)
        if column == 0:
            panel.set_ylabel(canvas.label(names[pair[1]], longest), **canvas.VERBATIM)
        panel.tick_params(labelbottom=row == side - 1, labelleft=column == 0)
        if side > 1:
            panel.locator_params(nbins=4)
            panel.tick_params(labelsize=8)
            panel.xaxis.label.set_size(9)
            panel.yaxis.label.set_size(9)
    _legend(axes[0, -1], colours, beside=side == 1)
    return axes[0, 0]


def _chosen(names: Sequence[str], columns: Sequence[str | int] | str | int | None) -> list[int]:
    if columns is None:
        return list(range(min(len(names), _DEFAULT_COLUMNS)))
    wanted = [columns] if isinstance(columns, str | int) else list(columns)
    places: dict[str | int, int] = {n: n for n in range(len(names))}
    places |= {name: n for n, name in enumerate(names)}
    if not 1 <= len(wanted) <= _MOST_COLUMNS or any(column not in places for column in wanted):
        raise InputError(
            f"columns is {columns!r}. Choose 1 to {_MOST_COLUMNS} of the fitted columns, by name "
            f"or by position from 0: {listed(map(quoted, names), 10)}."
        )
    return [places[column] for column in wanted]


def _density(ax: Axes, values: np.ndarray, labelling: Labelling, column: int) -> None:
    draws, kept = labelling.draws, slice(column, column + 1)
    margin = 0.08 * np.ptp(values)
    even = np.linspace(values.min() - margin, values.max() + margin, _CURVE_POINTS)
    # Points at the data's quantiles too, or a narrow component could fall between even ones.
    grid = np.union1d(even, np.quantile(values, np.linspace(0, 1, _CURVE_POINTS // 2)))[:, None]
    marginal: MixtureDraws = replace(
        draws,
        means=draws.means[..., kept],
        covariances=draws.covariances[..., kept, kept],
        origin=draws.origin[kept],
    )
    curves = density_curves(marginal.thinned(_CURVE_DRAWS), grid)
    density = curves.mean(axis=0)
    parts = density[:, None] * replace(labelling, draws=marginal).membership(grid)

    bins = int(np.clip(3 * math.sqrt(len(values)), 10, 100))
    ax.hist(values, bins, density=True, color=canvas.GREY, label="data")
    band = np.quantile(curves, [0.05, 0.95], axis=0)
    ax.fill_between(grid[:, 0], *band, color=canvas.INK, alpha=0.12, lw=0, label="90% band")
    ax.plot(grid, density, color=canvas.INK, linewidth=1.8, label="fitted density")
    for number, colour in enumerate(canvas.colours(labelling.count)):
        name = f"cluster {number + 1}" if labelling.count <= 6 else None
        ax.plot(grid, parts[:, number], color=colour, linewidth=1.1, label=name)
    ax.set(ylabel="density", xlim=(grid.min(), grid.max()), ylim=(0, None))
    ax.legend(frameon=False, fontsize=9)


def _typical(covariances: np.ndarray) -> np.ndarray:
    """[clusters, d, d]: median scales with mean correlations, which is positive definite."""
    scales = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
    correlations = np.nanmean(covariances / scales[..., None] / scales[..., None, :], axis=0)
    scale = np.nanmedian(scales, axis=0)
    return correlations * scale[:, :, None] * scale[:, None, :]


def _limits(points: np.ndarray, centres: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    """[d, 2]: room for the ellipses, unless a broad one would squeeze the points into a corner."""
    low, high, span = points.min(axis=0), points.max(axis=0), np.ptp(points, axis=0)
    low = np.clip((centres - reaches).min(axis=0), low - span / 4, low)
    high = np.clip((centres + reaches).max(axis=0), high, high + span / 4)
    return np.column_stack([low - span / 25, high + span / 25])


def _radius(df: float) -> float:
    """The distance, in scales, that holds `ELLIPSE_MASS` of a component in two dimensions."""
    if df == math.inf:
        return math.sqrt(-2 * math.log1p(-ELLIPSE_MASS))
    return math.sqrt(df * math.expm1(-2 / df * math.log1p(-ELLIPSE_MASS)))


def _ellipse(shape: np.ndarray) -> np.ndarray:
    """[points, 2], one scale from the origin."""
    scales, eigenvalues, axes = decomposed(shape)
    angles = np.linspace(0, 2 * np.pi, 80)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    return scales * (circle * np.sqrt(eigenvalues) @ axes.T)


def _sampled_rows(labels: np.ndarray) -> np.ndarray:
    """In random order, so that no cluster hides another; every cluster keeps some rows."""
    order = np.random.default_rng(0).permutation(len(labels))
    few = [order[labels[order] == label][:20] for label in np.unique(labels)]
    return order[np.isin(order, np.concatenate([order[:_MOST_POINTS], *few]))]


def _legend(ax: Axes, colours: np.ndarray, beside: bool) -> None:
    handles = [
        Line2D([], [], color=colour, marker="o", linestyle="", label=str(number))
        for number, colour in enumerate(colours[:_MOST_IN_LEGEND], 1)
    ]
    legend = ax.legend(
        handles=handles,
        title="cluster",
        frameon=False,
        ncols=-(-len(handles) // (12 if beside else 6)),
        loc="upper left" if beside else "upper right",
        bbox_to_anchor=(1, 1),
        columnspacing=0.4,
        handletextpad=0,
    )
    legend.set_in_layout(beside)
