"""Calls of a NumPy likelihood for each effective draw of k, on the pulses of Eryn's tutorial.

Draws are counted from independent runs, in two ways: by the spread of their means, and by those
means' errors. The reference is the same posterior in JAX, in a much longer run.
"""

import argparse
import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxpop

RANGES = {"height": (2.5, 3.5), "centre": (-1.0, 1.0), "width": (0.01, 0.21)}
TRUTH = np.array([[3.3, -0.2, 0.1], [2.6, -0.1, 0.1], [3.4, 0.0, 0.1], [2.9, 0.3, 0.1]])
TIMES, NOISE, K_MAX = np.linspace(-1, 1, 500), 2.0, 8
WALKERS, TEMPERATURES, RUNS = 20, 8, 8


def pulses(rows):
    return rows[:, 0] @ np.exp(-0.5 * ((TIMES - rows[:, 1:2]) / rows[:, 2:]) ** 2)


class Likelihood:
    def __init__(self):
        self.values = pulses(TRUTH) + np.random.default_rng(0).normal(0, NOISE, len(TIMES))
        self.calls = 0

    def __call__(self, rows):
        self.calls += 1
        return -0.5 * np.sum(((self.values - pulses(rows)) / NOISE) ** 2)


def prior():
    with jaxpop.components("k", K_MAX) as mask:
        return mask, *(numpyro.sample(site, dist.Uniform(*ends)) for site, ends in RANGES.items())


def reference():
    def model(values):
        mask, height, centre, width = prior()
        shapes = jnp.exp(-0.5 * ((TIMES - centre[:, None]) / width[:, None]) ** 2)
        numpyro.sample("values", dist.Normal((mask * height) @ shapes, NOISE), obs=values)

    return jaxpop.sample(jaxpop.from_numpyro(model, Likelihood().values), sweeps=3000)


def with_jaxpop(sweeps):
    """Its calls include warm-up, from the prior. Each population is a run."""
    likelihood = Likelihood()
    model = jaxpop.from_numpy(
        lambda sites: likelihood(np.stack([sites[site] for site in RANGES], axis=1)),
        prior=prior,
        workers=1,
    )
    ks = jaxpop.sample(model, sweeps=sweeps).k_trace()
    return likelihood.calls, ks


def with_eryn(sweeps):
    calls, ks = zip(*(eryn_run(sweeps // 4, seed) for seed in range(RUNS)), strict=True)
    return sum(calls), np.array(ks)


def eryn_run(steps, seed):
    """With the tutorial's settings and its start at the truth. Its burn-in is not counted."""
    from eryn.ensemble import EnsembleSampler
    from eryn.moves import GaussianMove
    from eryn.prior import uniform_dist
    from eryn.state import State

    vars(np).setdefault("in1d", np.isin)  # which Eryn 1.2.6 calls, and NumPy 2.4 removed
    np.random.seed(seed)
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
    return likelihood.calls, np.ravel(ks)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--length", type=int, default=1600, help="in jaxpop's sweeps")
    length = parser.parse_args().length
    warnings.simplefilter("ignore", jaxpop.ConvergenceWarning)
    truth = reference()
    mean, variance = truth.k_trace().mean(), truth.k_trace().var()
    print(f"reference: p(k) {truth.p_k.to_numpy().round(3)} ± {truth.p_k_se.max():.3f}")
    for name, run in ("jaxpop", with_jaxpop), ("Eryn", with_eryn):
        calls, ks = run(length)
        means, p_k = ks.mean(axis=1), np.bincount(ks.ravel()) / ks.size
        squares = np.array([means.var(ddof=1), np.mean((means - mean) ** 2)])
        by_spread, by_error = calls / len(ks) * squares / variance
        print(
            f"{name}: {calls:,} calls, {by_spread:,.0f} a draw by the spread and "
            f"{by_error:,.0f} by the errors; p(k) {p_k.round(3)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
