"""Each problem as its owner would write it: a model, with no move, start or declaration."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import lax

import jaxpop


def sinusoids(t, y):
    with jaxpop.components("k", 10, dist.Poisson(3.0)) as mask:
        f = numpyro.sample("f", dist.Uniform(0.01, 0.49))
        a = numpyro.sample("a", dist.Normal(0.0, 1.0))
        b = numpyro.sample("b", dist.Normal(0.0, 1.0))
    angle = 2 * jnp.pi * f[:, None] * t
    waves = a[:, None] * jnp.cos(angle) + b[:, None] * jnp.sin(angle)
    numpyro.sample("y", dist.Normal(jnp.where(mask[:, None], waves, 0).sum(axis=0), 1.0), obs=y)


def phased_sinusoids(t, y):
    """A Rayleigh amplitude and a uniform phase: the same prior as that of `sinusoids`."""
    with jaxpop.components("k", 10, dist.Poisson(3.0)) as mask:
        f = numpyro.sample("f", dist.Uniform(0.01, 0.49))
        amplitude = numpyro.sample("amplitude", dist.Weibull(np.sqrt(2), 2.0))
        phase = numpyro.sample("phase", dist.Uniform(0.0, 2 * np.pi))
    waves = jnp.sin(2 * jnp.pi * f * t[:, None] + phase)
    numpyro.sample("y", dist.Normal(waves @ (mask * amplitude), 1.0), obs=y)


def lines(x, y, expected=30):
    with jaxpop.components("k", 2 * expected, dist.Poisson(float(expected))) as mask:
        centre = numpyro.sample("centre", dist.Uniform(0.0, len(x)))
        height = numpyro.sample("height", dist.Uniform(4.0, 40.0))
        width = numpyro.sample("width", dist.Uniform(1.0, 4.0))
    shapes = jnp.exp(-0.5 * ((x - centre[:, None]) / width[:, None]) ** 2)
    numpyro.sample("y", dist.Normal(jnp.where(mask, height, 0) @ shapes, 1.0), obs=y)


def faint_sinusoid(t, y, highest):
    """One sinusoid or none, at any frequency up to `highest`, in noise of unknown size."""
    noise = numpyro.sample("noise", dist.LogUniform(0.1, 10.0))
    with jaxpop.components("k", 2) as mask:
        f = numpyro.sample("f", dist.Uniform(0.0, highest))
        amplitude = numpyro.sample("amplitude", dist.LogUniform(0.1, 20.0))
        phase = numpyro.sample("phase", dist.Uniform(0.0, 2 * np.pi))
    waves = amplitude * jnp.sin(2 * jnp.pi * f * t[:, None] + phase)
    numpyro.sample("y", dist.Normal((mask * waves).sum(axis=1), noise), obs=y)


def polynomial(x, y, noise, k_max=8):
    with jaxpop.components("k", k_max, k_min=1) as mask:
        coefficient = numpyro.sample("coefficient", dist.Normal(0.0, 1.0))
    powers = x[:, None] ** np.arange(k_max)
    numpyro.sample("y", dist.Normal(powers @ jnp.where(mask, coefficient, 0), noise), obs=y)


def planet_arguments(table):
    """Times, velocities, and the eigenvectors and eigenvalues of the noise without its jitter."""
    t, velocity, error = table.T
    lag = t[:, None] - t
    covariance = 3 * np.exp(-0.5 * (np.sin(np.pi * lag / 20) ** 2 / 0.25 + lag**2 / 2500))
    variances, axes = np.linalg.eigh(covariance + np.diag(error**2))
    return t, velocity, axes, variances


def planets(t, velocity, axes, variances):
    """The EPRV3 evidence challenge (Nelson et al. 2020)."""
    offset = numpyro.sample("offset", dist.Uniform(-1000.0, 1000.0))
    jitter = numpyro.sample("jitter_plus_1", dist.LogUniform(1.0, 100.0)) - 1
    with jaxpop.components("k", 3) as mask:
        period = numpyro.sample("period", dist.LogUniform(1.25, 10_000.0))
        amplitude = numpyro.sample("amplitude_plus_1", dist.LogUniform(1.0, 1000.0)) - 1
        # A Rayleigh of scale 0.2 that is cut at 1, by its quantile.
        quantile = numpyro.sample("eccentricity_quantile", dist.Uniform(0.0, -np.expm1(-12.5)))
        e = numpyro.deterministic("eccentricity", 0.2 * jnp.sqrt(-2 * jnp.log1p(-quantile)))
        omega = numpyro.sample("omega", dist.Uniform(0.0, 2 * np.pi))
        anomaly = numpyro.sample("anomaly", dist.Uniform(0.0, 2 * np.pi))
    period, amplitude, e, omega, anomaly = (
        site[:, None] for site in (period, amplitude, e, omega, anomaly)
    )
    mean = (2 * jnp.pi * t / period + anomaly) % (2 * jnp.pi)

    def newton(_, eccentric):
        return eccentric - (eccentric - e * jnp.sin(eccentric) - mean) / (
            1 - e * jnp.cos(eccentric)
        )

    eccentric = lax.fori_loop(0, 5, newton, mean + 0.85 * e * jnp.sign(jnp.sin(mean)))
    true = 2 * jnp.arctan2(
        jnp.sqrt(1 + e) * jnp.sin(eccentric / 2), jnp.sqrt(1 - e) * jnp.cos(eccentric / 2)
    )
    wobbles = amplitude * (jnp.cos(true + omega) + e * jnp.cos(omega))
    residual = velocity - offset - jnp.where(mask[:, None], wobbles, 0).sum(axis=0)
    scale = jnp.sqrt(variances + jitter**2)
    numpyro.factor("velocities", dist.Normal(0.0, scale).log_prob(residual @ axes))
