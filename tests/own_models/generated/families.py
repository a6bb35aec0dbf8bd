"""NumPyro's families as priors, each with one number whose posterior quadrature gives."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to
from scipy.special import logsumexp

from jaxpop.core.precision import float64_on

COVARIANCE = np.array([[4.0, 1.0], [1.0, 2.0]])
FACTOR = np.linalg.cholesky(COVARIANCE)
RING = np.roll(np.eye(3), 1, 0) + np.roll(np.eye(3), -1, 0)
PAIR = np.array([0.3, 0.7])


class Family(NamedTuple):
    prior: Callable
    pick: Callable = lambda value: value
    marginal: Callable | None = None  # of what is picked, for a family of arrays

    @property
    def law(self):
        return (self.marginal or self.prior)()

    def number(self, value):
        """What is observed: the picked number, on a scale that has no bounds."""
        support, picked = self.law.support, self.pick(value)
        return 1.0 * picked if support.is_discrete else biject_to(support).inv(picked)


def of(name, *arguments, pick=None, marginal=None, **keywords):
    def prior():
        given = (a() if callable(a) else a for a in arguments)
        return getattr(dist, name)(*given, **keywords)

    return name, Family(prior, *([pick, marginal] if pick else []))


def first(value):
    return value.ravel()[0]


def normal(variance):
    return lambda: dist.Normal(0.0, np.sqrt(variance))


def half_up(value):
    return (value[1, 0] + 1) / 2


def beta():
    return dist.Beta(2.0, 2.0)


def wishart():
    return dist.Gamma(2.5, 1 / 8)


def inverse_wishart():
    return dist.InverseGamma(2.0, 2.0)


def choice():
    return dist.Categorical(PAIR)


_ALL = [
    of("Laplace", 0.0, 1.0),
    of("HalfCauchy", 5.0),
    of("Logistic", 1.0, 1.0),
    of("Normal", 1.0, 2.0),
    of("Uniform", -1.0, 3.0),
    of("Poisson", 3.0),
    of("AsymmetricLaplace", 0.0, 1.0, 2.0),
    of("AsymmetricLaplaceQuantile", 0.0, 0.5, 0.5),
    of("Bernoulli", 1e-3),
    of("Beta", 2.0, 0.7),
    of("BetaBinomial", 2.0, 9.0, 20),
    of("BetaNegativeBinomial", 6.0, 3.0, 4.0),
    of("BetaProportion", 0.3, 5.0),
    of("Binomial", 20, 0.2),
    of("Categorical", np.array([0.9, 0.09, 0.009, 0.001])),
    of("Cauchy", 0.0, 1.0),
    of("Chi2", 3.0),
    of("Dagum", 1.0, 1.0, 2.0),
    of("DiscreteUniform", -3, 9),
    of("DoublyTruncatedPowerLaw", -2.0, 1.0, 50.0),
    of("Exponential", 2.0),
    of("FoldedDistribution", lambda: dist.StudentT(3.0, 1.0, 1.0)),
    of("Gamma", 0.5, 2.0),
    of("GammaPoisson", 2.0, 0.5),
    of("Geometric", 0.3),
    of("Gompertz", 0.5, 1.0),
    of("Gumbel", 0.0, 1.0),
    of("HalfNormal", 2.0),
    of("HurdlePoisson", 0.3, 3.0),
    of("HurdleNegativeBinomial2", 0.3, 3.0, 2.0),
    of("InverseGamma", 1.0, 2.0),
    of("Kumaraswamy", 2.0, 3.0),
    of("Levy", 0.0, 1.0),
    of("LogNormal", 0.0, 1.5),
    of("LogUniform", 0.1, 10.0),
    of("LowerTruncatedPowerLaw", -2.0, 1.0),
    of("MixtureSameFamily", choice, lambda: dist.Normal(np.array([-2.0, 2.0]), PAIR)),
    of("MixtureGeneral", choice, lambda: [dist.Normal(), dist.Laplace(1.0, 1.0)]),
    of("NegativeBinomial2", 3.0, 2.0),
    of("NegativeBinomialProbs", 3.0, 0.4),
    of("Pareto", 1.0, 1.0),
    of("RelaxedBernoulli", 1.0, 0.3),
    of("SoftLaplace", 0.0, 1.0),
    of("StudentT", 3.0, 0.0, 1.0),
    of("TransformedDistribution", dist.Logistic, dist.transforms.ExpTransform),
    of("TruncatedCauchy", 0.0, 1.0, low=0.0),
    of("TruncatedGamma", 2.0, 1.0, low=0.5, high=6.0),
    of("TruncatedNormal", 0.0, 1.0, low=-1.0, high=2.0),
    of("TruncatedDistribution", dist.Laplace, high=1.0),
    of("VonMises", 0.5, 2.0),
    of("Weibull", 1.0, 1.5),
    of("ZeroInflatedPoisson", 0.3, 3.0),
    of("ZeroInflatedNegativeBinomial2", 3.0, 2.0, gate=0.3),
    of("Dirichlet", np.array([1.0, 0.5, 0.5]), pick=first, marginal=lambda: dist.Beta(1.0, 1.0)),
    of("MultivariateNormal", np.zeros(2), COVARIANCE, pick=first, marginal=normal(4)),
    of(
        "MultivariateStudentT",
        5.0,
        np.zeros(2),
        FACTOR,
        pick=first,
        marginal=lambda: dist.StudentT(5.0, 0.0, 2.0),
    ),
    of(
        "LowRankMultivariateNormal",
        np.zeros(2),
        np.ones((2, 1)),
        np.ones(2),
        pick=first,
        marginal=normal(2),
    ),
    of("MatrixNormal", np.zeros((2, 1)), FACTOR, np.eye(1), pick=first, marginal=normal(4)),
    of("CAR", np.zeros(3), 0.5, 1.0, RING, pick=first, marginal=normal(0.6)),
    of("CirculantNormal", np.zeros(3), np.array([2.0, 0.5, 0.5]), pick=first, marginal=normal(2)),
    of("GaussianRandomWalk", 1.5, 2, pick=lambda walk: walk[1], marginal=normal(4.5)),
    of("GaussianStateSpace", 2, np.eye(1), np.eye(1), pick=first, marginal=normal(1)),
    of("ZeroSumNormal", 1.0, (3,), pick=first, marginal=normal(2 / 3)),
    of("LKJ", 2, 2.0, pick=half_up, marginal=beta),
    of("LKJCholesky", 2, 2.0, pick=half_up, marginal=beta),
    of("Wishart", 5.0, COVARIANCE, pick=first, marginal=wishart),
    of("WishartCholesky", 5.0, COVARIANCE, pick=lambda v: first(v) ** 2, marginal=wishart),
    of("InverseWishart", 5.0, COVARIANCE, pick=first, marginal=inverse_wishart),
    of(
        "InverseWishartCholesky",
        5.0,
        COVARIANCE,
        pick=lambda v: first(v) ** 2,
        marginal=inverse_wishart,
    ),
]
FAMILIES = {name: family for name, family in _ALL if hasattr(dist, name)}


@cache
def tabulated(name):
    """A fine grid of the observed number, and the log of the prior's mass at each point.

    It ends where float32 could no longer tell the value from the edge of its support.
    """
    with float64_on():
        law = FAMILIES[name].law
        if law.support.is_discrete:
            grid = np.arange(-5, 400)
            grid = grid[np.asarray(law.support(grid))]
            return 1.0 * grid, np.asarray(jax.jit(law.log_prob)(grid))
        transform = biject_to(law.support)

        def log_density(number):
            value = transform(number)
            return law.log_prob(value) + transform.log_abs_det_jacobian(number, value)

        grid = np.linspace(-40, 40, 32001)
        values = np.asarray(jax.jit(log_density)(jnp.asarray(grid)))
    return grid, np.where(values < np.inf, values, -np.inf) + np.log(grid[1] - grid[0])


def far_in_a_tail(name, generator, nats):
    """A number whose prior density is about so many nats under the peak's, if there is any."""
    grid, log_mass = tabulated(name)
    family = FAMILIES[name]
    support = family.law.support
    # Beyond these, the grid of integers ends, or float32 rounds a value that is added to a bound.
    ends = [getattr(support, end, 0) for end in ("lower_bound", "upper_bound")]
    reach = 380 if support.is_discrete else 7 if np.any(ends) or family.marginal else 25
    usable = np.isfinite(log_mass) & (abs(grid) <= reach)
    side = usable & (generator.choice([-1, 1]) * (grid - grid[log_mass.argmax()]) > 0)
    side = side if side.any() else usable
    return grid[side][np.abs(log_mass.max() - log_mass[side] - nats).argmin()]


def observed(name, datum, noise):
    """The log evidence of one noisy look at the number, and the number's posterior mean."""
    grid, log_mass = tabulated(name)
    log_joint = log_mass - ((grid - datum) / noise) ** 2 / 2 - np.log(noise * np.sqrt(2 * np.pi))
    log_evidence = logsumexp(log_joint)
    return log_evidence, np.exp(log_joint - log_evidence) @ grid
