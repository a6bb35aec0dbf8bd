"""Climbing to a peak, and measuring its shape, from values of the density alone.

Each step fits a quadratic to a stencil laid along the last estimate of the peak's own axes, about
one standard deviation long. So it needs no gradient, and float32 serves however thin a ridge is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxpop.structure.coordinates import Coordinates

LogDensity = Callable[[np.ndarray], np.ndarray]  # of working coordinates [count, numbers]
_SCALES = 4.0 ** -np.arange(13)
_REACHES = np.array([8, 2.5, 1, 0.4, 0.12, 0.03])
_MOST_GROWTH, _WALLED = 10.0, 3.0  # the factors by which an axis may grow, and shrinks at a wall
_LONGEST_STRIDE = 4.0  # in widths of the prior


class Peaks(NamedTuple):
    places: np.ndarray  # [count, numbers]
    factors: np.ndarray  # [count, numbers, numbers]: lower Cholesky factors of the covariances
    heights: np.ndarray  # [count]

    @property
    def log_masses(self) -> np.ndarray:
        """By Laplace's approximation."""
        widths = np.abs(np.diagonal(self.factors, axis1=1, axis2=2)) * np.sqrt(2 * np.pi)
        return self.heights + np.log(widths).sum(axis=1)

    def chosen(self, rows: np.ndarray | slice) -> "Peaks":
        return Peaks(*(values[rows] for values in self))


def evaluations_a_step(size: int) -> int:
    return size * (size + 1) + len(_REACHES)


def climb(
    log_density: LogDensity,
    coordinates: Coordinates,
    starts: np.ndarray,
    spreads: np.ndarray,
    steps: int,
    factors: np.ndarray | None = None,
) -> Peaks:
    """From each of `starts`. `factors` are guesses of the shapes; no axis outgrows `spreads`."""

    def heights_at(places: np.ndarray) -> np.ndarray:
        flat = _folded(coordinates, places.reshape(-1, places.shape[-1]))[0]
        return log_density(flat).reshape(places.shape[:-1])

    places, heights = starts.astype(float), heights_at(starts)
    with np.errstate(invalid="ignore", over="ignore"):
        axes = _first_axes(heights_at, places, heights, spreads) if factors is None else factors
        axes, active = axes.copy(), np.isfinite(heights)
        drops = np.ones(len(places))
        for _ in range(steps):
            if not active.any():
                break
            old = heights[active]
            found = _improve(heights_at, places[active], axes[active], old, spreads)
            places[active], axes[active], heights[active], drops[active], steady = found
            active[active] = ~(steady & (heights[active] - old < 0.01))
    places, signs = _folded(coordinates, places)
    axes = signs[:, :, None] * axes / np.sqrt(drops)[:, None, None]
    return Peaks(places, lower_factors(axes, places), heights)


def lower_factors(axes: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Of axes × axesᵀ, widened to a few floats so that draws follow their density."""
    least = 2 * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps * np.abs(places) + 1e-18
    widened = np.concatenate([axes, least[..., None] * np.eye(places.shape[-1])], axis=-1)
    lower = np.swapaxes(np.linalg.qr(widened.swapaxes(-1, -2), mode="r"), -1, -2)
    return lower * np.sign(np.diagonal(lower, axis1=-2, axis2=-1))[..., None, :]


def _folded(coordinates: Coordinates, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reflected into the bounds, so that a peak on one has two sides; and the signs of that."""
    walled = np.array(coordinates.bounded) & ~np.array(coordinates.periodic)
    phase = np.mod(places, 2)
    folded = coordinates.wrapped(np.where(walled, np.minimum(phase, 2 - phase), places))
    folded = np.where(coordinates.bounded, np.clip(folded, 1e-30, 1 - 1e-7), folded)
    return folded, np.where(walled & (phase > 1), -1.0, 1.0)


def _wanted_drop(heights: np.ndarray) -> np.ndarray:
    """The second difference to aim at: 1, unless rounding would swamp that."""
    return np.maximum(1, 2e-5 * np.abs(heights))


def _first_axes(
    heights_at: LogDensity, places: np.ndarray, heights: np.ndarray, spreads: np.ndarray
) -> np.ndarray:
    """Along each number, the shortest step that shows a curve."""
    steps = _SCALES[:, None, None] * np.diag(spreads)
    sides = heights_at(places[:, None, None, None] + np.stack([steps, -steps]))
    curves = np.abs(2 * heights[:, None, None] - sides.sum(axis=1))
    shows = ~(curves < _wanted_drop(heights)[:, None, None] / 4)
    shortest = np.where(shows, _SCALES[:, None], 1).min(axis=1)
    return (shortest * spreads)[:, None] * np.eye(len(spreads))


def _improve(
    heights_at: LogDensity,
    places: np.ndarray,
    axes: np.ndarray,
    heights: np.ndarray,
    spreads: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """New places, axes and heights, the second difference along them, and if they are steady."""
    size = places.shape[1]
    first, second = np.triu_indices(size, 1)
    stencil = np.concatenate([np.eye(size), np.eye(size)[first] + np.eye(size)[second]])
    offsets = stencil @ axes.swapaxes(1, 2)
    tried = places[:, None] + np.concatenate([offsets, -offsets], axis=1)
    values = heights_at(tried)
    ahead, behind = np.split(values, 2, axis=1)
    drops = 2 * heights[:, None] - ahead - behind
    # An axis that meets a wall of the density is shortened. The others climb all the same.
    inside, walled = np.isfinite(drops[:, :size]), _WALLED**2 * _wanted_drop(heights)[:, None]
    slopes = np.where(inside, (ahead - behind)[:, :size] / 2, 0)
    curvature = np.where(inside, drops[:, :size], walled)[:, :, None] * np.eye(size)
    across = (drops[:, size:] - drops[:, first] - drops[:, second]) / 2
    curvature[:, first, second] = np.where(np.isfinite(across), across, 0)
    bends, turns = np.linalg.eigh(curvature, UPLO="U")
    bends = np.maximum(np.abs(bends), _wanted_drop(heights)[:, None] / _MOST_GROWTH**2)

    turned = axes @ turns
    # Where the density is flat or convex, the prior's width stands in for the peak's.
    widths = np.linalg.norm(turned / spreads[:, None], axis=1)
    bends = np.maximum(bends, _wanted_drop(heights)[:, None] * widths**2)
    step = turned @ ((slopes[:, None] @ turns)[:, 0] / bends)[:, :, None]
    strides = _REACHES[:, None] * step.swapaxes(1, 2)
    # Far outside the prior, a user's solver may fail or never end.
    excess = (np.abs(strides) / (_LONGEST_STRIDE * spreads)).max(axis=2, keepdims=True)
    along = places[:, None] + strides / np.maximum(excess, 1)
    tried = np.concatenate([places[:, None], tried, along], axis=1)
    values = np.concatenate([heights[:, None], values, heights_at(along)], axis=1)
    best = np.arange(len(places)), values.argmax(axis=1)

    wanted = _wanted_drop(values[best])
    growth = np.sqrt(wanted[:, None] / bends)
    steady = (np.abs(np.log(growth)) < 0.4).all(axis=1)
    return tried[best], turned * growth[:, None], values[best], wanted, steady
