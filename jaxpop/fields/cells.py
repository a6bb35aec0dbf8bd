"""Voronoi cells: each point takes the value of its nearest nucleus."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpop.errors import InputError
from jaxpop.fields.arguments import along_values, by_slot, checked_mask
from jaxpop.structure.local.voronoi import owners
from jaxpop.structure.marks import marked


def nearest(
    points: Any, places: Any, values: ArrayLike, mask: ArrayLike, *, sphere: bool = False
) -> Array:
    """A field of Voronoi cells, in any number of dimensions or on a sphere.

    ```python
    with jaxpop.components("cells", 100, k_min=1) as mask:
        east = numpyro.sample("east", dist.Uniform(0, 100))
        north = numpyro.sample("north", dist.Uniform(0, 100))
        speed = numpyro.sample("speed", dist.Uniform(2, 4))
    speeds = jaxpop.nearest((pixel_east, pixel_north), (east, north), speed, mask)
    ```

    Args:
        points: Where the field is wanted: an array along one axis, a tuple with an array for each
            dimension, or an array [..., dimensions].
        places: The nuclei, likewise: [k_max], a tuple of those, or [k_max, dimensions].
        values: Each cell's value, [k_max] or [k_max, ...].
        mask: The block's mask. The field of no nuclei is 0.
        sphere: The two dimensions are longitude and latitude, in degrees, and distances follow
            great circles.

    Returns:
        The field, with the shape of the points followed by that of one value.
    """
    mask = checked_mask("nearest", mask)
    if not isinstance(places, tuple | list):
        places = by_slot("nearest", "places", places, mask, most_axes=2)
        places = [places] if places.ndim == 1 else list(places.T)
    places = [by_slot("nearest", "places", each, mask, most_axes=1) for each in places]
    points = _by_dimension(points, len(places))
    if sphere and len(places) != 2:
        raise InputError("On a sphere, give jaxpop.nearest longitude and latitude, in degrees.")
    places = [marked(each, "places") for each in places]
    values = marked(by_slot("nearest", "values", values, mask), "values")
    if sphere:
        points, places = _in_space(*points), _in_space(*places)
    points = [marked(each, "points") for each in points]
    places = [marked(each, "nuclei") for each in places]
    owner = owners(lax.stop_gradient(points), lax.stop_gradient(places), mask)
    field = jnp.where(along_values(mask, values), values, 0).at[owner].get(mode="clip")
    return marked(field, "field sphere" if sphere else "field nearest")


def _by_dimension(points: Any, dimensions: int) -> list[Array]:
    if not isinstance(points, tuple | list) or (dimensions == 1 and len(points) > 1):
        points = jnp.asarray(points, float)
        points = [points] if dimensions == 1 else list(jnp.moveaxis(jnp.atleast_1d(points), -1, 0))
    if len(points) != dimensions:
        raise InputError(
            f"The points of jaxpop.nearest have {len(points)} dimensions and its places "
            f"{dimensions}. Give each as a tuple, with one array for each dimension."
        )
    return list(jnp.broadcast_arrays(*(jnp.asarray(each, float) for each in points)))


def _in_space(longitude: Array, latitude: Array) -> list[Array]:
    """The nearest along a great circle is also the nearest along a chord."""
    around, up = jnp.deg2rad(longitude), jnp.deg2rad(latitude)
    return [jnp.cos(up) * jnp.cos(around), jnp.cos(up) * jnp.sin(around), jnp.sin(up)]
