"""A mixture on so few points that its posterior can be drawn from by rejection."""

import numpy as np

from jaxpop.models.mixture.build import build_mixture
from jaxpop.models.mixture.prior import MixturePrior
from jaxpop.models.mixture.ties import Rounding

POINTS = np.array([[0.0, 0.1], [0.25, 0.0], [1.0, 0.7], [0.6, 1.0]])
WIDE_INTERVALS = Rounding(POINTS - np.array([0.9, 0.2]), POINTS + np.array([0.3, 0.2]))


def small_model(
    family="t",
    df=4,
    columns=2,
    k_prior=(3, 2, 2, 1),
    covariance="full",
    rounding=None,
    **hyperparameters,
):
    """Its prior is close to the points, and none of its hyperparameters is 1 or diagonal."""
    defaults = {
        "mean_covariance": np.array([[0.2, 0.05], [0.05, 0.15]])[:columns, :columns],
        "wishart_df": 5.0,
        "psi_shape": 2.5,
        "psi_rate": np.array([[10.0, -2.0], [-2.0, 12.0]])[:columns, :columns],
        "concentration": 1.3,
    }
    prior = MixturePrior(**{**defaults, **hyperparameters})
    return build_mixture(
        POINTS[:, :columns],
        ("x", "y"),
        family=family,
        df=df,
        k_max=4,
        prior=prior,
        k_prior=k_prior,
        covariance=covariance,
        rounding=rounding,
    )
