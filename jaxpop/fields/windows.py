"""A sum of components that each reach a limited way on a grid."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpop.errors import InputError
from jaxpop.fields.arguments import by_slot, checked_mask, count_below
from jaxpop.structure.marks import marked


def sources(
    profile: Callable[..., Array],
    axes: Any,
    places: Any,
    *parameters: ArrayLike,
    mask: ArrayLike,
    reach: int | tuple[int, ...],
) -> Array:
    """The sum of the live components' profiles on a grid, such as a spectrum or an image.

    ```python
    def star(dy, dx, flux):
        return flux * jnp.exp(-(dy**2) / 2) * jnp.exp(-(dx**2) / 2) / (2 * jnp.pi)

    image = sky + jaxpop.sources(star, (rows, columns), (y, x), flux, mask=mask, reach=5)
    ```

    Args:
        profile: `profile(*offsets, *parameters)` for one component. An offset is the grid's
            coordinate less the component's, and the offsets broadcast against each other. It may
            use shared sites too.
        axes: The grid's rising coordinates: one array, or a tuple of two for rows and columns.
        places: The components' places in the same form, each [k_max].
        *parameters: The components' other sites, each [k_max] or [k_max, ...].
        mask: The block's mask.
        reach: How many grid points a component reaches on each side, or a number for each axis.
            Its profile counts as 0 beyond that.

    Returns:
        The field, with one entry for each grid point.
    """
    mask = checked_mask("sources", mask)
    axes, places, reaches = _checked_grid(axes, places, reach)
    axes = [marked(axis, "points") for axis in axes]
    places = [marked(by_slot("sources", "places", p, mask, most_axes=1), "places") for p in places]
    by_component = [by_slot("sources", "parameters", each, mask) for each in parameters]
    starts, offsets = [], []
    for index, (axis, place, span) in enumerate(zip(axes, places, reaches, strict=True)):
        starts.append(count_below(axis, place, or_at=False))
        window = axis.at[starts[-1][:, None] + np.arange(-span, span)].get(
            mode="clip", wrap_negative_indices=False
        )
        others = [1 + other for other in range(len(axes)) if other != index]
        offsets.append(marked(jnp.expand_dims(window - place[:, None], others), "offsets"))
    shape = tuple(2 * span for span in reaches)
    patches = jax.vmap(lambda *own: jnp.broadcast_to(profile(*own), shape))(*offsets, *by_component)
    patches = marked(patches.astype(float), "values")
    patches = jnp.where(mask.reshape(-1, *(1,) * len(axes)), patches, 0)
    # With a margin round the grid, every window lies whole inside it.
    canvas = jnp.zeros([len(axis) + 2 * span for axis, span in zip(axes, reaches, strict=True)])
    dimensions = tuple(range(len(axes)))
    numbers = lax.ScatterDimensionNumbers(tuple(1 + d for d in dimensions), (), dimensions)
    canvas = lax.scatter_add(canvas, jnp.stack(starts, -1), patches, numbers, mode="clip")
    return marked(canvas[tuple(slice(span, -span) for span in reaches)], "field sources")


def _checked_grid(axes: Any, places: Any, reach: Any) -> tuple[list[Array], list, list[int]]:
    axes, places = (list(v) if isinstance(v, tuple | list) else [v] for v in (axes, places))
    reaches = list(reach) if isinstance(reach, tuple | list) else [reach] * len(axes)
    if not (len(axes) == len(places) == len(reaches) <= 2 and all(np.ndim(a) == 1 for a in axes)):
        raise InputError(
            "jaxpop.sources takes one axis and one array of places, or a tuple of two of each. An "
            "axis is the grid's coordinates along it, such as np.arange(64) + 0.5, not a mesh."
        )
    if not all(isinstance(span, Integral) and int(span) > 0 for span in reaches):
        raise InputError(f"reach is {reach!r}; give a whole number of grid points above 0.")
    if any(isinstance(axis, np.ndarray) and not (np.diff(axis) > 0).all() for axis in axes):
        raise InputError("An axis of jaxpop.sources does not rise. Sort it, and the data with it.")
    return [jnp.asarray(axis, float) for axis in axes], places, [int(span) for span in reaches]
