"""The result of a run of a user's model."""

from typing import Any

import numpy as np

from jaxpop.results.fit import Fit


class CustomFit(Fit):
    """A `Fit` of a model from `from_numpyro` or `from_functions`."""


def context_of(model: Any) -> dict[str, np.ndarray]:
    """What is kept with the run, for answers that are given without the model."""
    return {}
