"""At one k, normals that approximate all the numbers at once, and the evidence that they give."""

from typing import NamedTuple

import jax
import numpy as np
import scipy
from scipy.special import logsumexp, softmax

from jaxpop.core.model import Model
from jaxpop.running.warmup.clustering import Mixture, moments
from jaxpop.running.warmup.search.newton import Peaks, climb, evaluations_a_step
from jaxpop.structure.evaluation import log_densities
from jaxpop.structure.layout import Layout, Point

_CLIMBING_STEPS = 40
_TRIAL_DRAWS = 256
_DEGREES_OF_FREEDOM = 8
_LEAST_USEFUL = 50
_MOST_UNSEEN = 0.02
_SCOUTING_STEPS, _MOST_COMPARED = 14, 64
_NEGLIGIBLE = 8.0  # in nats below the mass of the main mode
_MAIN_SHARE, _LEAST_SHARE = 0.4, 0.03


class Normal(NamedTuple):
    mean: np.ndarray
    factor: np.ndarray  # lower

    @property
    def alone(self) -> Mixture:
        return Mixture(self.mean[None], self.factor[None], np.ones(1))


class WholeState:
    """The shared numbers and then those of k slots, for a model with one block or none."""

    def __init__(self, model: Model, layout: Layout, k: int, example: Point) -> None:
        self._model, self._layout, self._k, self._example = model, layout, k, example
        self.coordinates, self.spreads = layout.shared, np.asarray(layout.shared.spreads(model))
        for block in layout.blocks:
            self.coordinates = self.coordinates.followed_by(block.coordinates, k)
            self.spreads = np.append(self.spreads, np.tile(block.coordinates.spreads(model), k))

    def vectors(self, draws: Point) -> np.ndarray:
        """In working coordinates, those of `draws` that have this k."""
        numbers = draws.shared
        for name, ks in draws.ks.items():
            slots = draws.rows[name][:, : self._k].reshape(
                len(ks), self.coordinates.size - numbers.shape[1]
            )
            numbers = np.hstack([numbers, slots])[ks == self._k]  # type: ignore[assignment]
        return self.coordinates.working(np.asarray(numbers, float))

    def log_density(self, working: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            stored = self.coordinates.stored(working)
        inside = np.isfinite(stored).all(axis=1)
        stored, split = np.where(inside[:, None], stored, 0), self._layout.shared.size
        points = jax.tree.map(lambda leaf: np.repeat([leaf], len(stored), axis=0), self._example)
        points.shared[:] = stored[:, :split]
        for name, rows in points.rows.items():
            points.ks[name][:] = self._k
            rows[:, : self._k] = stored[:, split:].reshape(rows[:, : self._k].shape)
        log_density = sum(log_densities(self._model, self._layout, points))
        return np.where(inside, log_density - self.coordinates.log_slopes(stored).sum(1), -np.inf)

    def best_normal(
        self,
        vectors: np.ndarray,
        guesses: list[Normal],
        budget: float,
        generator: np.random.Generator,
    ) -> Normal | None:
        """Of the draws' moments, Laplace's approximation and `guesses`, the one that fits best."""
        size, candidates = self.coordinates.size, list(guesses)
        if not size:
            return Normal(np.zeros(0), np.zeros((0, 0)))
        if len(vectors) > 2 * size:
            candidates.append(Normal(*moments(vectors, self.coordinates)))
        some = vectors[:: 1 + len(vectors) // 32]
        starts = np.vstack([some, *(guess.mean for guess in guesses)])
        steps = min(_CLIMBING_STEPS, int(budget / evaluations_a_step(size)))
        if steps >= 3 and len(starts):
            best = self.log_density(starts).argmax()
            shape = guesses[best - len(some)].factor[None] if best >= len(some) else None
            peak = climb(
                self.log_density, self.coordinates, starts[[best]], self.spreads, steps, shape
            )
            if np.isfinite(peak.heights[0]):
                candidates.append(Normal(peak.places[0], peak.factors[0]))
                if len(vectors) > 2 * size:
                    candidates.append(self._over_the_draws(peak.factors[0], vectors))
        if len(candidates) < 2:
            return next(iter(candidates), None)

        def fit(normal: Normal) -> float:
            """A draw's typical log weight: under the log evidence, and near it if it fits."""
            count = int(np.clip(budget / 4, 16, _TRIAL_DRAWS))
            log_weights = self._log_weights(normal.alone, count, generator, np.inf)
            usable = np.isfinite(log_weights)
            return (
                np.median(log_weights[usable]) + np.log(usable.mean()) if usable.any() else -np.inf
            )

        return max(candidates, key=fit)

    def with_other_modes(
        self, main: Normal, starts: np.ndarray, most: int, budget: float
    ) -> Mixture:
        """`main`, and the heaviest of the other peaks that the first of `starts` climb to.

        The last normal is as wide as the prior, or a chain in a mode left out could never leave it.
        """
        size = self.coordinates.size
        count = int(budget / (_SCOUTING_STEPS * evaluations_a_step(size)))
        if not (size and most > 1 and len(starts := starts[:count])):
            return main.alone
        found = climb(self.log_density, self.coordinates, starts, self.spreads, _SCOUTING_STEPS)
        found = found.chosen(np.argsort(-found.log_masses)[:_MOST_COMPARED])
        own = main.mean[None], main.factor[None], self.log_density(main.mean[None])
        peaks = Peaks(*map(np.concatenate, zip(own, found, strict=True)))
        gaps = self.coordinates.shortest(peaks.places - peaks.places[:, None])
        distances = np.linalg.norm(np.linalg.solve(peaks.factors, gaps.swapaxes(1, 2)), axis=1)
        # A peak within the main normal's reach is a second mode only if it is far narrower.
        near = np.minimum(distances, distances.T) < 2 + np.sqrt(size)
        near[1:, 0] = distances[1:, 0] < 2 + np.sqrt(size)
        with np.errstate(invalid="ignore"):
            weighty = peaks.log_masses > np.max(peaks.log_masses) - _NEGLIGIBLE
        others = np.flatnonzero(weighty & ~np.tril(near, -1).any(axis=1))
        peaks = peaks.chosen(np.append(0, others[others > 0])[: most - 1])
        shares = np.fmax(softmax(np.fmax(peaks.log_masses, -1e300)), _LEAST_SHARE)
        shares[0] = max(shares[0], _MAIN_SHARE)
        shares = np.append(shares, _LEAST_SHARE)
        middle = np.where(self.coordinates.bounded, 0.5, main.mean)
        factors = np.vstack([peaks.factors, np.diag(self.spreads)[None]])
        return Mixture(np.vstack([peaks.places, middle]), factors, shares / shares.sum())

    def log_evidence(
        self, modes: Mixture, vectors: np.ndarray, count: int, generator: np.random.Generator
    ) -> tuple[float, float] | None:
        """By importance sampling, with its error. None if `vectors` show mass that it missed."""
        if not self.coordinates.size:
            return float(self.log_density(np.zeros((1, 0)))[0]), 0.0
        freedom = _DEGREES_OF_FREEDOM + self.coordinates.size
        log_weights = self._log_weights(modes, count, generator, freedom)
        if not np.isfinite(value := logsumexp(log_weights) - np.log(count)):
            return None
        weights = np.exp(log_weights - value)
        # Rounding alone scatters weights this much, and the error is then of that order.
        rounding = 4 * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps * abs(value)
        if count / np.mean(weights**2) < min(_LEAST_USEFUL, count / 8) and rounding < 1:
            return None
        if len(vectors := vectors[:: 1 + 4 * len(vectors) // count]):
            held = self.log_density(vectors) - self._log_t(modes, vectors, freedom)
            if np.mean(held > value + np.log(count / 10) + 10 * rounding) > _MOST_UNSEEN:
                return None
        return float(value), float(np.hypot(weights.std() / np.sqrt(count), rounding))

    def _over_the_draws(self, factor: np.ndarray, vectors: np.ndarray) -> Normal:
        """A peak's shape, moved and scaled to the draws, which in many numbers lie far from it."""
        mean = moments(vectors, self.coordinates)[0]
        white = np.linalg.solve(factor, self.coordinates.shortest(vectors - mean).T)
        return Normal(mean, factor * max(np.sqrt(np.mean(white**2)), 1))

    def _log_weights(
        self, modes: Mixture, count: int, generator: np.random.Generator, freedom: float
    ) -> np.ndarray:
        white = generator.normal(size=(count, modes.means.shape[1]))
        if freedom < np.inf:
            white *= np.sqrt(freedom / generator.chisquare(freedom, (count, 1)))
        sources = generator.choice(len(modes.shares), count, p=modes.shares)
        steps = (white @ modes.factors.swapaxes(1, 2))[sources, np.arange(count)]
        vectors = self.coordinates.wrapped(modes.means[sources] + steps)
        log_weights = self.log_density(vectors) - self._log_t(modes, vectors, freedom)
        once = (self.coordinates.shortest(steps) == steps).all(axis=1)
        return np.where(once, log_weights, -np.inf)

    def _log_t(self, modes: Mixture, vectors: np.ndarray, freedom: float) -> np.ndarray:
        standard = scipy.stats.multivariate_t(np.zeros(vectors.shape[1]), df=freedom)
        each = [
            standard.logpdf(np.linalg.solve(factor, self.coordinates.shortest(vectors - mean).T).T)
            + np.log(share)
            - np.log(np.diag(factor)).sum()
            for mean, factor, share in zip(*modes, strict=True)
        ]
        return logsumexp(each, axis=0)
