"""A proof from a model's operations that each number of a site enters only its own terms."""

import math

from jaxpop.structure.marks import calls_in
from jaxpop.structure.slots import ELEMENTWISE
from jaxpop.structure.traced import TracedModel

# These keep the order of the entries, if they keep their count.
_KEEPING = ELEMENTWISE | {"name", "broadcast_in_dim", "reshape", "squeeze", "reduce_sum"}


def plate_terms(traced: TracedModel, site: str) -> list[int] | None:
    """The site's log prior, then the log-likelihoods that it enters, each with an entry for each
    of its numbers. None if they are not shown to be separate.
    """
    source = traced.inputs.shared[site]
    size, reached = math.prod(traced.shapes.get(source, ())), traced.descendants([source])
    # A partition's field at a point depends on no other point.
    partitions = [call for call in calls_in(traced.graph) if call.kind != "sources"]
    points = {call.field: call.points for call in partitions}
    aligned = {source}
    for equation, inputs, outputs in traced.graph.nodes:
        if outputs[0] in points:
            inputs = points[outputs[0]]
            around = traced.descendants([source], cut=inputs)
            keeps = outputs[0] not in around
        else:
            keeps = equation.primitive.name in _KEEPING and not equation.params.get("dimensions")
            keeps |= equation.primitive.name == "squeeze"
        read = reached.intersection(inputs)
        if keeps and read and read <= aligned and math.prod(traced.shapes[outputs[0]]) == size:
            aligned.update(outputs)
    parts = traced.outputs
    total = traced.producers.get(parts.log_priors.get(site))
    elsewhere = [number for other, number in parts.log_priors.items() if other != site]
    elsewhere += [*parts.by_slot.values(), *parts.log_k_priors.values(), parts.log_prior_weight]
    if size < 2 or not total or total.equation.primitive.name != "reduce_sum":
        return None
    terms = [total.inputs[0], *traced.terms_reading([source])]
    return terms if aligned.issuperset(terms) and reached.isdisjoint(elsewhere) else None
