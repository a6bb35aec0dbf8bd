"""Reading the numbers that a user gives."""

from typing import Any

import numpy as np

from jaxpop.errors import InputError


def finite_numbers(value: Any, refusal: str) -> np.ndarray:
    """`value` as an array of floats, or an error that says `refusal`."""
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise InputError(refusal)
    return numbers
