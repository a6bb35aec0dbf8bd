"""Names that a building block leaves on its values, by which they are found in a traced model."""

from typing import NamedTuple

from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxpop.structure.graph import Graph

_PREFIX = "jaxpop"


class Call(NamedTuple):
    """One use of a building block. Each role has a tuple of a graph's values."""

    kind: str  # steps, knots, spline, nearest, sphere or sources
    field: int
    points: tuple[int, ...]  # for sources, the grid's axes
    places: tuple[int, ...]
    values: tuple[int, ...]  # for sources, the profile on each component's window
    ends: tuple[int, ...] = ()  # the first level, or the places and values of the end knots
    nuclei: tuple[int, ...] = ()  # the places, in the space where distances are measured
    offsets: tuple[int, ...] = ()  # what the profile of sources is given


def marked(value: Array, role: str) -> Array:
    """A block marks its field last, as `"field <kind>"`."""
    return checkpoint_name(value, f"{_PREFIX} {role}")


def calls_in(graph: Graph) -> list[Call]:
    calls: list[Call] = []
    roles: dict[str, tuple[int, ...]] = {}
    for equation, _, outputs in graph.nodes:
        if equation.primitive.name != "name":
            continue
        prefix, role, kind, *_ = [*str(equation.params["name"]).split(), "", ""]
        if prefix == _PREFIX and role == "field":
            calls.append(Call(kind, outputs[0], **{"points": (), "places": (), **roles}))
            roles = {}
        elif prefix == _PREFIX:
            roles[role] = roles.get(role, ()) + outputs
    return calls
