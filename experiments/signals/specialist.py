"""A sampler written for the sinusoids alone, in Numba. It shares no code with jaxpop.

One cold chain keeps the residual, integrates a component's two amplitudes out of each move, and
draws frequencies from a fine histogram of its own warm-up, mixed with the prior.
"""

import math
import time

import numpy as np
from numba import njit

LOW, HIGH, MEAN_K, K_MAX = 0.01, 0.49, 3.0, 10
_BINS = 4096
_STEPS_A_CALL = 2000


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
def _marginal(waves, residual):
    """The log gain of a component with its amplitudes integrated out, and a draw of them."""
    cc, cs, ss, cr, sr = 1.0, 0.0, 1.0, 0.0, 0.0
    for i in range(len(residual)):
        c, s, r = waves[0, i], waves[1, i], residual[i]
        cc, cs, ss, cr, sr = cc + c * c, cs + c * s, ss + s * s, cr + c * r, sr + s * r
    first, cross = math.sqrt(cc), cs / math.sqrt(cc)
    second = math.sqrt(ss - cross**2)
    u, v = cr / first, (sr - cross * cr / first) / second
    b = (v + np.random.randn()) / second
    a = (u + np.random.randn() - cross * b) / first
    return (u * u + v * v) / 2 - math.log(first * second), a, b


@njit
def _log_proposal(f, thresholds):
    """Over the prior's density."""
    index = min(int((f - LOW) / (HIGH - LOW) * _BINS), _BINS - 1)
    return math.log((thresholds[index + 1] - thresholds[index]) * _BINS)


@njit
def _advance(t, spacing, residual, parts, frequencies, k, thresholds, counts, births):
    waves, old_waves = np.empty((2, len(t))), np.empty((2, len(t)))
    for _ in range(_STEPS_A_CALL):
        move, slot = np.random.rand(), np.random.randint(max(k, 1))
        adds, removes = move >= 0.35, (move < 0.35 or move >= 0.7)
        if (removes and k > 0) or (not removes and k < K_MAX):
            log_ratio, f, a, b = 0.0, 0.0, 0.0, 0.0
            without, walks = residual + parts[slot] * removes, move > 0.8
            if removes:
                _fill_waves(t, spacing, frequencies[slot], old_waves)
                log_ratio -= _marginal(old_waves, without)[0]
                log_ratio += 0 if walks else _log_proposal(frequencies[slot], thresholds)
            if walks:
                f = frequencies[slot] + 10 ** np.random.uniform(-5.3, -3) * np.random.randn()
            elif adds:
                index = np.searchsorted(thresholds, np.random.rand()) - 1
                f = LOW + (HIGH - LOW) * (index + np.random.rand()) / _BINS
                log_ratio -= _log_proposal(f, thresholds)
            if adds:
                _fill_waves(t, spacing, f, waves)
                gain, a, b = _marginal(waves, without)
                log_ratio += gain if LOW < f < HIGH else -np.inf
            if adds != removes:
                log_ratio += math.log(MEAN_K / (k + 1) if adds else k / MEAN_K)
            if math.log(np.random.rand()) < log_ratio:
                if adds != removes:
                    births[
                        int(((f if adds else frequencies[slot]) - LOW) / (HIGH - LOW) * _BINS)
                    ] += 1
                if removes:
                    k -= 1
                    parts[slot], frequencies[slot] = parts[k], frequencies[k]
                residual[:] = without
                if adds:
                    parts[k], frequencies[k] = a * waves[0] + b * waves[1], f
                    residual -= parts[k]
                    k += 1
        counts[k] += 1
    return k


@njit
def _seed(seed):
    np.random.seed(seed)


def _chain(y, frequencies=(), waves=()):
    parts, slots, k = np.zeros((K_MAX, len(y))), np.zeros(K_MAX), len(frequencies)
    if k:
        parts[:k], slots[:k] = waves, frequencies
    return [y - parts.sum(axis=0), parts, slots, k]


def histograms(t, y, runs, seconds, seed=0, start=()):
    """[runs, K_MAX + 1] from `seconds` of CPU time, after a quarter as long of warm-up.

    `start` is the frequencies and the waves that every chain begins with.
    """
    _seed(seed)
    spacing = float(t[1] - t[0]) if np.allclose(np.diff(t), t[1] - t[0]) else 0.0
    chains = [_chain(y, *start) for _ in range(runs)]
    births, thresholds = np.zeros(_BINS), np.linspace(0, 1, _BINS + 1)
    for length in 0, seconds / 8, seconds / 8, seconds:
        counts, began = np.zeros((runs, K_MAX + 1)), time.process_time()
        if births.any():
            thresholds = np.append(0, np.cumsum(0.7 * births / births.sum() + 0.3 / _BINS))
        while not counts.any() or time.process_time() - began < length:
            for chain, own in zip(chains, counts, strict=True):
                chain[3] = _advance(t, spacing, *chain, thresholds, own, births)
    return counts, time.process_time() - began
