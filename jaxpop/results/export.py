"""The draws of any model, for ArviZ and as a tidy frame."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jaxpop import __version__
from jaxpop.running.run import Run

# By site, the name and the labels of each axis that follows draws and components.
AxisNames = Mapping[str, Sequence[tuple[str, Sequence[Any]]]]
Sites = Mapping[str, np.ndarray]


def live_slots(run: Run, block: str) -> np.ndarray:
    drawn = run.draws.blocks[block]
    return np.arange(drawn.k_max) < np.asarray(drawn.k)[..., None]


def to_arviz(
    run: Run, sites: Sites, axes: AxisNames, groups: Mapping[str, Sites] | None = None
) -> Any:
    """`sites` are the posterior's, [populations, draws, ...], and so are those of more `groups`.

    The group "observed_data" alone has no such leading axes.
    """
    try:
        import arviz
        import xarray
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ. Install it with `pip install arviz`.") from error
    populations = len(run.round_trips)

    def unused(name: str) -> str:
        # xarray would take a site that is named like a dimension for that dimension's labels.
        return unused(name + "_") if name in sites else name

    base: dict[str, Any] = {"chain": range(populations), "draw": range(len(run.draw_sweeps))}
    coordinates, leading, statistics = dict(base), dict[str, str](), {}
    for name, block in run.draws.blocks.items():
        slot = unused("component" if len(run.ks) == 1 else f"{name}_component")
        coordinates[slot] = range(block.k_max)
        leading |= dict.fromkeys(block.components, slot)
        statistics[f"{name}_mask"] = (*base, slot), live_slots(run, name)
    statistics["total_log_likelihood"] = tuple(base), log_likelihoods(run)
    statistics["sweep"] = tuple(base), np.tile(run.draw_sweeps, (populations, 1))

    def labelled(arrays: Sites, first: Sequence[str]) -> dict[str, Any]:
        variables = {}
        for site, values in arrays.items():
            dimensions = [*first, leading[site]] if site in leading else [*first]
            for name, labels in _axes_of(site, np.shape(values)[len(dimensions) :], axes):
                dimensions.append(unused(name))
                coordinates[unused(name)] = list(labels)
            variables[unused(site + "_") if site in base else site] = dimensions, np.asarray(values)
        return variables

    def dataset(variables: dict[str, Any]) -> Any:
        used = {name for dimensions, _ in variables.values() for name in dimensions}
        attributes = {"inference_library": "jaxpop", "inference_library_version": __version__}
        labels = {name: np.array(coordinates[name]) for name in coordinates if name in used}
        return xarray.Dataset(variables, labels, attributes)

    made = {"posterior": dataset(labelled(sites, list(base))), "sample_stats": dataset(statistics)}
    for group, arrays in (groups or {}).items():
        if arrays:
            made[group] = dataset(labelled(arrays, [] if group == "observed_data" else list(base)))
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**made)
    return xarray.DataTree.from_dict(made)


def to_frame(run: Run, draws: Sites, block: str | None, axes: AxisNames) -> pd.DataFrame:
    """A row for each live component of `block`, or for each draw if `block` is None."""
    blocks = list(run.subject.log_k_priors)
    shape = len(run.round_trips), len(run.draw_sweeps)
    # A draw with no component keeps one row, so that k = 0 is not lost.
    live = np.zeros((*shape, 1), bool) if block is None else live_slots(run, block)
    population, draw, slot = np.nonzero(live | (np.arange(live.shape[-1]) == 0))
    absent = ~live[population, draw, slot]
    sites: dict[str, Any] = {}
    for site in [*blocks, *run.draws.shared]:
        sites |= columns(site, np.asarray(draws[site])[population, draw], axes)
    keys: dict[str, Any] = {"population": population, "draw": draw}
    if block is not None:
        keys["component"] = pd.arrays.IntegerArray(slot, absent)
        own: dict[str, Any] = {}
        for site in run.draws.blocks[block].components:
            own |= columns(site, draws[site][population, draw, slot], axes)
        own = {name: _with_gaps(values, absent) for name, values in own.items()}
        sites = {name: sites[name] for name in blocks} | own | sites
    return pd.DataFrame({name + "_" * (name in sites): keys[name] for name in keys} | sites)


def _axes_of(site: str, shape: tuple[int, ...], axes: AxisNames) -> Sequence[tuple[str, Sequence]]:
    return axes.get(site) or [(f"{site}_dim_{n}", range(size)) for n, size in enumerate(shape)]


def columns(site: str, values: np.ndarray, axes: AxisNames) -> dict[str, np.ndarray]:
    """[rows, ...] as a named column for each of a site's numbers."""
    if values.ndim == 1:
        return {site: values}
    cells = product(*(labels for _, labels in _axes_of(site, values.shape[1:], axes)))
    names = [f"{site}[{', '.join(map(str, cell))}]" for cell in cells]
    return dict(zip(names, values.reshape(len(values), len(names)).T, strict=True))


def _with_gaps(values: np.ndarray, absent: np.ndarray) -> Any:
    if values.dtype.kind == "f":
        return values
    return pd.Series(values).convert_dtypes().mask(absent).array


def log_likelihoods(run: Run) -> np.ndarray:
    """[populations, draws]; NaN for a draw whose sweep the trace has thinned away."""
    _, drawn, traced = np.intersect1d(run.draw_sweeps, run.trace_sweeps, return_indices=True)
    values = np.full((len(run.round_trips), len(run.draw_sweeps)), np.nan)
    values[:, drawn] = run.log_likelihood[:, traced, 0]
    return values
