"""The same posteriors in NumPy, on the unit cube, for Eryn and for nautilus."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtri

from .problems import Problem

_WALKERS, _TEMPERATURES = 16, 4


class Cube(NamedTuple):
    numbers: int  # of a component
    shared: int
    log_k_prior: np.ndarray
    contributions: Callable  # (components [m, numbers], their ranks [m]) -> [m, data]
    log_likelihoods: Callable  # (sums [states, data], shared [states, shared]) -> [states]


def _between(u, low, high, log=False):
    return low * (high / low) ** u if log else low + (high - low) * u


def _normal(residuals, scale):
    return (-0.5 * (residuals / scale) ** 2 - np.log(scale * np.sqrt(2 * np.pi))).sum(axis=-1)


def cube_of(problem: Problem) -> Cube:
    t, y, *rest = problem.arguments

    def unit_noise(sums, _):
        return _normal(y - sums, np.ones(len(y)))

    def sinusoids(u, _):
        angles = 2 * np.pi * (_between(u[:, :1], 0.01, 0.49) * t + u[:, 2:])
        return np.sqrt(-2 * np.log(u[:, 1:2])) * np.sin(angles)

    def lines(u, _):
        shapes = np.exp(-0.5 * ((t - len(t) * u[:, :1]) / _between(u[:, 2:], 1, 4)) ** 2)
        return _between(u[:, 1:2], 4, 40) * shapes

    def faint(u, _):
        angles = 2 * np.pi * (rest[0] * u[:, :1] * t + u[:, 2:])
        return _between(u[:, 1:2], 0.1, 20, log=True) * np.sin(angles)

    def planets(u, _):
        period, size, quantile, omega, anomaly = u.T[:, :, None]
        e, omega = 0.2 * np.sqrt(-2 * np.log1p(np.expm1(-12.5) * quantile)), 2 * np.pi * omega
        mean = 2 * np.pi * ((t / _between(period, 1.25, 1e4, log=True) + anomaly) % 1)
        eccentric = mean + 0.85 * e * np.sign(np.sin(mean))
        for _ in range(5):
            eccentric -= (eccentric - e * np.sin(eccentric) - mean) / (1 - e * np.cos(eccentric))
        true = 2 * np.arctan(np.sqrt((1 + e) / (1 - e)) * np.tan(eccentric / 2))
        return (1000**size - 1) * (np.cos(true + omega) + e * np.cos(omega))

    def correlated_noise(sums, u):
        residuals = (y - sums - _between(u[:, :1], -1000, 1000)) @ rest[0]
        return _normal(residuals, np.sqrt(rest[1] + (100 ** u[:, 1:] - 1) ** 2))

    if problem.name in ("sinusoids", "uneven"):
        return Cube(3, 0, stats.poisson.logpmf(range(11), 3), sinusoids, unit_noise)
    if problem.name == "lines":
        return Cube(3, 0, stats.poisson.logpmf(range(61), 30), lines, unit_noise)
    if problem.name == "faint":
        return Cube(3, 1, np.zeros(3), faint, lambda s, u: _normal(y - s, 0.1 * 100 ** (u + 0 * y)))
    if problem.name == "polynomial":
        return Cube(
            1,
            0,
            np.append(-np.inf, np.zeros(8)),
            lambda u, ranks: ndtri(u) * t ** ranks[:, None],
            lambda sums, _: _normal(y - sums, np.full(len(y), rest[0])),
        )
    return Cube(5, 2, np.zeros(4), planets, correlated_noise)


def eryn_p_k(problem: Problem, seconds: float, seed: int) -> np.ndarray:
    """From the second half of a tempered run, with births from the prior and walks of any scale."""
    from eryn.ensemble import EnsembleSampler
    from eryn.moves import DistributionGenerateRJ, MHMove
    from eryn.prior import ProbDistContainer, uniform_dist
    from eryn.state import State

    # Eryn 1.2.6 calls np.in1d, which NumPy 2.4 removed.
    vars(np).setdefault("in1d", np.isin)
    cube, rng = cube_of(problem), np.random.default_rng(seed)
    k_min, k_max = np.flatnonzero(np.isfinite(cube.log_k_prior))[[0, -1]].tolist()
    sizes = {"leaves": cube.numbers, "shared": max(cube.shared, 1)}
    most, fewest = {"leaves": k_max, "shared": 1}, {"leaves": k_min, "shared": 1}

    class Prior:
        key_order = ()

        def logpdf(self, coords, inds, **_):
            outside = [(inds[b] & (np.abs(coords[b] - 0.5) >= 0.5).any(-1)).any(-1) for b in sizes]
            return np.where(np.any(outside, 0), -np.inf, cube.log_k_prior[inds["leaves"].sum(-1)])

    class Walk(MHMove):
        def get_proposal(self, branches_coords, random, branches_inds, **_):
            moved = {name: values.copy() for name, values in branches_coords.items()}
            name = "shared" if cube.shared and rng.random() < 0.2 else "leaves"
            live = branches_inds[name]
            shape, slot = live.shape[:2], np.argmax(live * rng.random(live.shape), axis=-1)
            steps = 10 ** rng.uniform(-6, -0.5, shape) * rng.normal(size=shape)
            moved[name][(*np.indices(shape), slot, rng.integers(sizes[name], size=shape))] += steps
            return moved, np.zeros(shape)

    def log_likelihoods(values, owners):
        order = np.searchsorted(owners[1], owners[0])
        ranks = np.arange(len(order)) - np.searchsorted(order, order)
        parts = cube.contributions(values[0], ranks)
        sums = (order == np.arange(len(owners[1]))[:, None]) @ parts
        return cube.log_likelihoods(sums, values[1])

    np.random.seed(seed)
    births = {"leaves": ProbDistContainer({i: uniform_dist(0, 1) for i in range(cube.numbers)})}
    sampler = EnsembleSampler(
        _WALKERS,
        sizes,
        log_likelihoods,
        {"all_models_together": Prior()},
        branch_names=list(sizes),
        nleaves_max=most,
        nleaves_min=fewest,
        vectorize=True,
        provide_groups=True,
        tempering_kwargs={"ntemps": _TEMPERATURES},
        moves=Walk(),
        rj_moves=DistributionGenerateRJ(
            births, nleaves_max=most, nleaves_min=fewest, gibbs_sampling_setup=["leaves"]
        ),
        track_moves=False,
    )
    shape = _TEMPERATURES, _WALKERS
    ks = rng.integers(max(k_min, 1), k_max + 1, (*shape, 1))
    start = State(
        {name: rng.random((*shape, most[name], size)) for name, size in sizes.items()},
        inds={"leaves": np.arange(k_max) < ks, "shared": np.ones((*shape, 1), bool)},
    )
    began, seen = time.process_time(), []
    for state in sampler.sample(start, iterations=None, store=False):
        seen.append(state.branches["leaves"].nleaves[0].copy())
        if time.process_time() - began > seconds:
            break
    counts = np.bincount(np.ravel(seen[len(seen) // 2 :]), minlength=k_max + 1)
    return counts / counts.sum()


def nautilus_log_evidences(problem: Problem, seconds: float, seed: int) -> np.ndarray:
    """Of each k in turn, with nautilus's defaults, and NaN for those that time ran out for."""
    from nautilus import Sampler

    cube, deadline = cube_of(problem), time.monotonic() + seconds
    found = np.full(len(cube.log_k_prior), np.nan)
    for k in range(len(found)):

        def log_likelihoods(u, k=k):
            components = u[:, cube.shared :].reshape(len(u) * k, cube.numbers)
            parts = cube.contributions(components, None)
            sums = parts.reshape(len(u), k, parts.shape[1]).sum(axis=1)
            return cube.log_likelihoods(sums, u[:, : cube.shared])

        size = cube.shared + k * cube.numbers
        sampler = Sampler(lambda u: u, log_likelihoods, size, vectorized=True, seed=seed)
        if not sampler.run(timeout=max(deadline - time.monotonic(), 0)):
            break
        found[k] = sampler.log_z
    return found
