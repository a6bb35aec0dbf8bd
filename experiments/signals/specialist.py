"""A sampler written for the sinusoids alone, in Numba. It shares no code with jaxpop.

One cold chain on the frequencies, with every amplitude integrated out (Andrieu & Doucet 1999), so
that a line held as two rejoins freely. It keeps the waves and their products, and draws frequencies
from a fine histogram of its own warm-up, mixed with the prior.
"""

import math
import time

import numpy as np
from numba import njit

LOW, HIGH, MEAN_K, K_MAX = 0.01, 0.49, 3.0, 10
_BINS = 4096
_STEPS_A_CALL = 2000
# The arrays have one more pair of rows, for the proposal, and then the data.
_NEW, _DATA = 2 * K_MAX, 2 * K_MAX + 2


@njit(fastmath=True)
def _fill_waves(t, spacing, f, waves):
    """Even times need only a rotation for each, which four independent strands pipeline."""
    omega = 2 * math.pi * f
    for i in range(4 if spacing else len(t)):
        waves[0, i], waves[1, i] = math.cos(omega * t[i]), math.sin(omega * t[i])
    cosine, sine = math.cos(4 * omega * spacing), math.sin(4 * omega * spacing)
    for i in range(4, len(t) if spacing else 0):
        waves[0, i] = waves[0, i - 4] * cosine - waves[1, i - 4] * sine
        waves[1, i] = waves[1, i - 4] * cosine + waves[0, i - 4] * sine


@njit(fastmath=True)
def _fill_products(waves, products, k):
    for other in range(2 * k + 3):
        row = other if other < 2 * k else _NEW + other - 2 * k
        first = second = 0.0
        for i in range(waves.shape[1]):
            first += waves[row, i] * waves[_NEW, i]
            second += waves[row, i] * waves[_NEW + 1, i]
        products[row, _NEW] = products[_NEW, row] = first
        products[row, _NEW + 1] = products[_NEW + 1, row] = second


@njit(fastmath=True)
def _log_marginal(products, rows, size, lower):
    """Of the waves in `rows`, under amplitudes and noise that are N(0, 1)."""
    rows[size], total = _DATA, 0.0
    for j in range(size):
        for i in range(j, size + 1):
            value = products[rows[i], rows[j]] + (i == j)
            for m in range(j):
                value -= lower[i, m] * lower[j, m]
            lower[i, j] = math.sqrt(value) if i == j else value / lower[j, j]
        total += lower[size, j] ** 2 / 2 - math.log(lower[j, j])
    return total


@njit
def _bin(f):
    return min(int((f - LOW) / (HIGH - LOW) * _BINS), _BINS - 1)


@njit
def _log_proposal(f, thresholds):
    """Over the prior's density."""
    return math.log((thresholds[_bin(f) + 1] - thresholds[_bin(f)]) * _BINS)


@njit
def _copy_pair(waves, products, source, target):
    waves[target : target + 2] = waves[source : source + 2]
    products[target : target + 2] = products[source : source + 2]
    products[:, target : target + 2] = products[:, source : source + 2]


@njit
def _advance(t, spacing, waves, products, frequencies, k, thresholds, counts, births):
    rows, lower = np.arange(_DATA + 1), np.empty_like(products)
    present = _log_marginal(products, rows, 2 * k, lower)
    for _ in range(_STEPS_A_CALL):
        move, slot = np.random.rand(), np.random.randint(max(k, 1))
        adds, removes, walks = move >= 0.35, (move < 0.35 or move >= 0.7), move > 0.8
        f, log_ratio = frequencies[slot], 0.0
        if removes and k and not walks:
            log_ratio += _log_proposal(f, thresholds)
        if walks:
            f += 10 ** np.random.uniform(-5.3, -3) * np.random.randn()
        elif adds:
            index = np.searchsorted(thresholds, np.random.rand()) - 1
            f = LOW + (HIGH - LOW) * (index + np.random.rand()) / _BINS
            log_ratio -= _log_proposal(f, thresholds)
        if (k > 0 if removes else k < K_MAX) and LOW < f < HIGH:
            size = 0
            for row in range(2 * k):
                if not removes or row // 2 != slot:
                    rows[size], size = row, size + 1
            if adds:
                _fill_waves(t, spacing, f, waves[_NEW : _NEW + 2])
                _fill_products(waves, products, k)
                rows[size], rows[size + 1], size = _NEW, _NEW + 1, size + 2
            if adds != removes:
                log_ratio += math.log(MEAN_K / (k + 1) if adds else k / MEAN_K)
            proposed = _log_marginal(products, rows, size, lower)
            if math.log(np.random.rand()) < log_ratio + proposed - present:
                present = proposed
                births[_bin(f)] += adds != removes
                k += int(adds) - int(removes)
                target = slot if removes else k - 1
                _copy_pair(waves, products, _NEW if adds else 2 * k, 2 * target)
                frequencies[target] = f if adds else frequencies[k]
        counts[k] += 1
    return k


@njit
def _seed(seed):
    np.random.seed(seed)


def _empty_chain(y):
    waves = np.zeros((_DATA + 1, len(y)))
    waves[_DATA] = y
    return [waves, np.zeros((_DATA + 1, _DATA + 1)), np.zeros(K_MAX), 0]


def histograms(t, y, runs, seconds, seed=0):
    """[runs, K_MAX + 1] from `seconds` of CPU time, after half as long of warm-up from k = 0."""
    _seed(seed)
    spacing = float(t[1] - t[0]) if np.allclose(np.diff(t), t[1] - t[0]) else 0.0
    chains = [_empty_chain(y) for _ in range(runs)]
    births, thresholds = np.zeros(_BINS), np.linspace(0, 1, _BINS + 1)
    for length in 0, seconds / 4, seconds / 4, seconds:
        counts, began = np.zeros((runs, K_MAX + 1)), time.process_time()
        if births.any():
            thresholds = np.append(0, np.cumsum(0.7 * births / births.sum() + 0.3 / _BINS))
        while not counts.any() or time.process_time() - began < length:
            for chain, own in zip(chains, counts, strict=True):
                chain[3] = _advance(t, spacing, *chain, thresholds, own, births)
    return counts, time.process_time() - began
