"""Least effective draws a second, on a regression with 100 correlated coefficients."""

import argparse
import time
import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import jaxpop

ROWS, COEFFICIENTS, CORRELATION = 500, 100, 0.9


def regression(x, y):
    noise = numpyro.sample("noise", dist.HalfNormal(2.0))
    slopes = numpyro.sample("slopes", dist.Normal().expand([COEFFICIENTS]).to_event(1))
    numpyro.sample("y", dist.Normal(x @ slopes, noise), obs=y)


def data():
    rng, index = np.random.default_rng(0), np.arange(COEFFICIENTS)
    x = rng.multivariate_normal(0 * index, CORRELATION ** np.abs(index[:, None] - index), ROWS)
    return x, x @ rng.normal(size=COEFFICIENTS) + rng.normal(size=ROWS)


def least_size(draws):
    return min(np.min(effective_sample_size(np.asarray(values))) for values in draws.values())


def under_mcmc(kernel, samples):
    """Effective draws, and CPU seconds of sampling. The first run compiles."""
    mcmc = MCMC(
        kernel, num_warmup=1000, num_samples=samples, progress_bar=False, jit_model_args=True
    )
    mcmc.warmup(jax.random.key(0), *data())
    for seed in 1, 2:
        began = time.process_time()
        mcmc.run(jax.random.key(seed), *data())
        draws = jax.block_until_ready(mcmc.get_samples(group_by_chain=True))
    return least_size(draws), time.process_time() - began


def under_sample(sweeps):
    model = jaxpop.from_numpyro(regression, *data())
    fit = jaxpop.sample(model, sweeps=sweeps, draws=16 * sweeps)
    print(f"  converged: {fit.converged}; seconds: {fit.seconds}; {fit.acceptance[0].to_dict()}")
    return least_size(fit.draws), fit.seconds["sampling"]


def main():
    parser = argparse.ArgumentParser(description=f"{__doc__} Run it on one core: taskset -c 0.")
    contenders = {
        "nuts": lambda: under_mcmc(NUTS(regression), 2000),
        "sample": lambda: under_sample(1000),
        "population-rj": lambda: under_mcmc(jaxpop.PopulationRJ(regression), 2000),
    }
    parser.add_argument("--contenders", nargs="+", choices=contenders, default=list(contenders))
    warnings.simplefilter("ignore", jaxpop.ConvergenceWarning)
    for name in parser.parse_args().contenders:
        size, seconds = contenders[name]()
        print(
            f"{name}: {size:.0f} effective draws in {seconds:.1f} s, {size / seconds:.0f} a second"
        )


if __name__ == "__main__":
    main()
