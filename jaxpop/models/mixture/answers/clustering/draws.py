"""Draws of a mixture, and their densities at rows, a small block at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

_BLOCK_NUMBERS = 2**18
_FEATURE_NUMBERS = 2**20
# Draws made in float32 can be singular to within this.
_LEAST_EIGENVALUE = 1e-8
_FARTHEST = 1e100


class DensityBlock(NamedTuple):
    """Draws that share one k, at a stretch of rows."""

    draws: np.ndarray  # [S] positions among the draws
    rows: slice
    log_density: np.ndarray  # [S, R] of each draw's whole mixture
    shares: np.ndarray  # [S, k, R]: the probability that a row came from a component


@dataclass(frozen=True)
class MixtureDraws:
    """S draws, padded to K components. A weight of 0 takes a component out."""

    ks: np.ndarray  # [S]
    weights: np.ndarray  # [S, K]
    means: np.ndarray  # [S, K, d]
    covariances: np.ndarray  # [S, K, d, d]; for t components, the scale matrices
    df: float  # where it is learnt, its median
    origin: np.ndarray  # [d]: a point among the data, so that large offsets cancel first
    learnt_dfs: np.ndarray | None = None  # [S]

    def __len__(self) -> int:
        return len(self.ks)

    def take(self, index: np.ndarray) -> "MixtureDraws":
        width = self.ks[index].max()
        return replace(
            self,
            ks=self.ks[index],
            weights=self.weights[index, :width],
            means=self.means[index, :width],
            covariances=self.covariances[index, :width],
            learnt_dfs=None if self.learnt_dfs is None else self.learnt_dfs[index],
        )

    @property
    def dfs(self) -> np.ndarray:
        """[S]: each draw's own."""
        return np.full(len(self), self.df) if self.learnt_dfs is None else self.learnt_dfs

    def affordable(self, rows: int, densities: float, least: int, most: int) -> int:
        """How many draws can be taken at `rows` rows for the work of so many scalar densities."""
        entries = len(self.origin) ** 2
        # A matrix is decomposed once, and then met at every row.
        work = 10 * entries + rows * (1 + entries / 200)
        return int(np.clip(densities / (work * self.ks.mean()), least, most))

    def thinned(self, count: int) -> "MixtureDraws":
        return self.take(evenly_spaced(len(self), count))

    def density_blocks(self, values: np.ndarray) -> Iterator[DensityBlock]:
        """Every draw at every row of `values` [rows, d]."""
        width = (values.shape[1] + 1) * (values.shape[1] + 2) // 2
        length = max(1, min(_FEATURE_NUMBERS // width, _BLOCK_NUMBERS // int(self.ks.max())))
        groups = [np.flatnonzero(self.ks == k) for k in np.unique(self.ks)]
        forms = [self._quadratic_forms(group) for group in groups]
        for start in range(0, len(values), length):
            rows = slice(start, start + length)
            features = _features(values[rows] - self.origin)
            for group, (coefficients, constants) in zip(groups, forms, strict=True):
                step = max(1, _BLOCK_NUMBERS // (constants.shape[1] * features.shape[1]))
                for first in range(0, len(group), step):
                    part = slice(first, first + step)
                    distances = coefficients[part].reshape(-1, width) @ features
                    logs = distances.reshape(*constants[part].shape, -1)
                    self._to_log_kernel(logs, self.dfs[group[part], None, None])
                    logs += constants[part, :, None]
                    yield DensityBlock(group[part], rows, *_normalised(logs))

    def _quadratic_forms(self, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Squared distances are linear in `_features`, so one product serves many components."""
        k, dimension = self.ks[group[0]], len(self.origin)
        scales, eigenvalues, axes = decomposed(self.covariances[group, :k])
        whiteners = (axes / scales[..., None] / np.sqrt(eigenvalues)[..., None, :]).mT
        shifts = whiteners @ (self.means[group, :k] - self.origin)[..., None]
        affine = np.concatenate([whiteners, -shifts], axis=-1)
        first, second = np.triu_indices(dimension + 1)
        coefficients = (affine.mT @ affine)[..., first, second] * np.where(first == second, 1, 2)
        log_volumes = np.log(scales).sum(-1) + np.log(eigenvalues).sum(-1) / 2
        with np.errstate(divide="ignore"):
            log_weights = np.log(self.weights[group, :k])
        return coefficients, log_weights - log_volumes + log_constant(
            self.dfs[group, None], dimension
        )

    def _to_log_kernel(self, distances: np.ndarray, dfs: np.ndarray) -> None:
        """In place."""
        np.maximum(distances, 0, out=distances)
        if self.df == math.inf:
            distances *= -0.5
            return
        distances /= dfs
        distances += 1
        np.log(distances, out=distances)
        distances *= -(dfs + len(self.origin)) / 2


def evenly_spaced(size: int, count: int) -> np.ndarray:
    """At most `count` positions out of `size`."""
    count = min(size, count)
    return ((np.arange(count) + 0.5) * size / count).astype(int)


def decomposed(covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's scale, and the eigenvalues and axes of the correlations."""
    scales = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
    eigenvalues, axes = np.linalg.eigh(covariances / scales[..., None] / scales[..., None, :])
    return scales, np.maximum(eigenvalues, _LEAST_EIGENVALUE), axes


def _features(centred: np.ndarray) -> np.ndarray:
    """[pairs, rows]: the products of each two of a row's values and 1."""
    columns = np.vstack([np.clip(centred.T, -_FARTHEST, _FARTHEST), np.ones(len(centred))])
    first, second = np.triu_indices(len(columns))
    return columns[first] * columns[second]


def log_constant(df: Any, dimension: int) -> Any:
    if np.all(df == math.inf):
        return -dimension / 2 * math.log(2 * math.pi)
    return gammaln((df + dimension) / 2) - gammaln(df / 2) - dimension / 2 * np.log(df * math.pi)


def _normalised(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    top = logs.max(axis=1, keepdims=True)
    logs -= top
    # Shares this small count for nothing, and arithmetic that underflows is slow.
    np.maximum(logs, -100, out=logs)
    shares = np.exp(logs, out=logs)
    totals = shares.sum(axis=1, keepdims=True)
    shares /= totals
    return (top + np.log(totals))[:, 0], shares
