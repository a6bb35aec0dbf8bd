"""Calls of a NumPy likelihood for each effective draw of k, on the pulses of Eryn's tutorial."""

import argparse
import warnings

import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxpop

RANGES = {"height": (2.5, 3.5), "centre": (-1.0, 1.0), "width": (0.01, 0.21)}
TRUTH = np.array([[3.3, -0.2, 0.1], [2.6, -0.1, 0.1], [3.4, 0.0, 0.1], [2.9, 0.3, 0.1]])
TIMES, NOISE, K_MAX = np.linspace(-1, 1, 500), 2.0, 8
WALKERS, TEMPERATURES, BATCHES = 20, 8, 16


def pulses(rows):
    return rows[:, 0] @ np.exp(-0.5 * ((TIMES - rows[:, 1:2]) / rows[:, 2:]) ** 2)


class Likelihood:
    def __init__(self):
        self.values = pulses(TRUTH) + np.random.default_rng(0).normal(0, NOISE, len(TIMES))
        self.calls = 0

    def __call__(self, rows):
        self.calls += 1
        return -0.5 * np.sum(((self.values - pulses(rows)) / NOISE) ** 2)


def with_jaxpop(sweeps):
    """Its calls include warm-up, from the prior."""

    def prior():
        with jaxpop.components("k", K_MAX):
            for site, bounds in RANGES.items():
                numpyro.sample(site, dist.Uniform(*bounds))

    likelihood = Likelihood()
    model = jaxpop.from_numpy(
        lambda sites: likelihood(np.stack([sites[site] for site in RANGES], axis=1)),
        prior=prior,
        workers=1,
    )
    ks = jaxpop.sample(model, sweeps=sweeps).k_trace()
    return likelihood.calls, ks.ravel(), ks.reshape(BATCHES, -1).mean(axis=1)


def with_eryn(steps):
    """With the tutorial's settings and its start at the truth. Its burn-in is not counted."""
    from eryn.ensemble import EnsembleSampler
    from eryn.moves import GaussianMove
    from eryn.prior import uniform_dist
    from eryn.state import State

    vars(np).setdefault("in1d", np.isin)  # which Eryn 1.2.6 calls, and NumPy 2.4 removed
    np.random.seed(0)
    likelihood, shape = Likelihood(), (TEMPERATURES, WALKERS, K_MAX)
    sampler = EnsembleSampler(
        WALKERS,
        {"pulse": 3},
        likelihood,
        {"pulse": {i: uniform_dist(*bounds) for i, bounds in enumerate(RANGES.values())}},
        tempering_kwargs={"ntemps": TEMPERATURES},
        branch_names=["pulse"],
        nleaves_max={"pulse": K_MAX},
        nleaves_min={"pulse": 0},
        moves=GaussianMove({"pulse": 1e-5 * np.eye(3)}),
        rj_moves=True,
    )
    coordinates = np.resize(TRUTH, (K_MAX, 3)) + 1e-3 * np.random.randn(*shape, 3)
    live = np.broadcast_to(np.arange(K_MAX) < len(TRUTH), shape).copy()
    start, ks = State({"pulse": coordinates}, inds={"pulse": live}), []
    for step, state in enumerate(sampler.sample(start, iterations=steps + steps // 4, store=False)):
        if step < steps // 4:
            likelihood.calls = 0
        else:
            ks.append(state.branches["pulse"].nleaves[0].copy())
    return likelihood.calls, np.ravel(ks), np.reshape(ks, (BATCHES, -1)).mean(axis=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--length", type=int, default=1600, help="in sweeps; a multiple of 16")
    length = parser.parse_args().length
    warnings.simplefilter("ignore", jaxpop.ConvergenceWarning)
    for name, run in ("jaxpop", with_jaxpop), ("Eryn", with_eryn):
        calls, ks, means = run(length)
        draws = BATCHES * ks.var() / means.var(ddof=1)
        p_k = (np.bincount(ks) / len(ks)).round(3)
        print(f"{name}: {calls / draws:,.0f} calls a draw ({calls:,} for {draws:.0f}); p(k) {p_k}")


if __name__ == "__main__":
    main()
