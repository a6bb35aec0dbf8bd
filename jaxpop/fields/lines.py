"""Fields along one axis: steps, and lines or splines through knots."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpop.errors import InputError
from jaxpop.fields.arguments import along_values, by_slot, checked_mask, count_below
from jaxpop.structure.marks import marked


def steps(
    x: ArrayLike, places: ArrayLike, values: ArrayLike, mask: ArrayLike, *, first: ArrayLike
) -> Array:
    """A field that takes a new value at each change point.

    ```python
    with jaxpop.components("changes", 20) as mask:
        when = numpyro.sample("when", dist.Uniform(0, 100))
        level = numpyro.sample("level", dist.Normal(0, 5))
    mean = jaxpop.steps(t, when, level, mask, first=numpyro.sample("first", dist.Normal(0, 5)))
    ```

    Args:
        x: Where the field is wanted, in any order.
        places: The change points, [k_max], in any order.
        values: The value from each change point on, [k_max] or [k_max, ...].
        mask: The block's mask.
        first: The value before the first change point.

    Returns:
        The field, with the shape of `x` followed by that of one value.
    """
    mask = checked_mask("steps", mask)
    x, places, values = _marked("steps", x, places, values, mask)
    first = marked(jnp.broadcast_to(jnp.asarray(first, float), values.shape[1:]), "ends")
    places, values = _in_order(places, values, mask)
    field = jnp.concatenate([first[None], values])[count_below(places, x, or_at=True)]
    return marked(field, "field steps")


def knots(
    x: ArrayLike,
    places: ArrayLike,
    values: ArrayLike,
    mask: ArrayLike,
    *,
    ends: Any = None,
    smooth: bool = False,
) -> Array:
    """Straight lines, or a cubic spline, through the knots. It is level beyond the outer ones.

    Args:
        x: Where the field is wanted, in any order.
        places: The knots' places, [k_max], in any order.
        values: The field at each knot, [k_max] or [k_max, ...].
        mask: The block's mask.
        ends: Two knots that are always there, as `((left, right), (value_left, value_right))`.
            Without them, the field of no knots is 0.
        smooth: Join the knots by cubics, whose slope at a knot is that of the line between its
            neighbours (a Catmull-Rom spline).

    Returns:
        The field, with the shape of `x` followed by that of one value.
    """
    mask = checked_mask("knots", mask)
    x, places, values = _marked("knots", x, places, values, mask)
    if ends is not None:
        end_places, end_values = _checked_ends(ends, values)
        places = jnp.concatenate([marked(end_places, "ends"), places])
        values = jnp.concatenate([marked(end_values, "ends"), values])
        mask = jnp.concatenate([jnp.ones(2, bool), mask])
    places, values = _in_order(places, values, mask)
    places_or_0, passed = (
        jnp.where(jnp.isfinite(places), places, 0),
        count_below(places, x, or_at=True),
    )

    def knot(step: int) -> tuple[Array, Array]:
        index = jnp.clip(passed + step, 0, jnp.maximum(mask.sum() - 1, 0))
        return along_values(places_or_0[index], values), values[index]

    def slope(one: tuple[Array, Array], other: tuple[Array, Array]) -> Array:
        gap = other[0] - one[0]
        return jnp.where(gap > 0, (other[1] - one[1]) / jnp.where(gap > 0, gap, 1), 0)

    left, right = knot(-1), knot(0)
    chord, gone = slope(left, right), along_values(x, values) - left[0]
    field = left[1] + chord * gone
    if smooth:
        share = slope(left, (right[0], left[1] + 1)) * gone
        bends = slope(knot(-2), right) - chord, slope(left, knot(1)) - chord
        field += (
            (right[0] > left[0]) * gone * (1 - share) * ((1 - share) * bends[0] - share * bends[1])
        )
    return marked(field, "field spline" if smooth else "field knots")


def _marked(function: str, x: Any, places: Any, values: Any, mask: Array) -> tuple[Array, ...]:
    return (
        marked(jnp.asarray(x, float), "points"),
        marked(by_slot(function, "places", places, mask, most_axes=1), "places"),
        marked(by_slot(function, "values", values, mask), "values"),
    )


def _checked_ends(ends: Any, values: Array) -> tuple[Array, Array]:
    try:
        places, end_values = (jnp.asarray(part, float) for part in ends)
        return places.reshape(2), jnp.broadcast_to(end_values, (2, *values.shape[1:]))
    except (TypeError, ValueError):
        raise InputError(
            "The ends of jaxpop.knots are not two knots. Give "
            "ends=((left, right), (value_left, value_right))."
        ) from None


def _in_order(places: Array, values: Array, mask: Array) -> tuple[Array, Array]:
    places = jnp.where(mask, places, jnp.inf)
    order = jnp.argsort(places)
    return places[order], jnp.where(along_values(mask, values), values, 0)[order]
