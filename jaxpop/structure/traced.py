"""A model's densities as a graph, from which any inner value can be computed or replaced."""

from collections.abc import Collection, Iterable, Sequence
from copy import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.core.state import Block, Position, Sites
from jaxpop.structure.graph import graph_of
from jaxpop.structure.rewriting import quick_rule
from jaxpop.structure.slots import ELEMENTWISE, OneSlot, Term, one_slot, slot_rule


class Parts(NamedTuple):
    """What `model.parts(position)` gives: its densities before they are added up."""

    log_likelihoods: Sites  # by observed site, point by point
    log_priors: Sites  # by shared site
    by_slot: Sites  # by block: each component's own log prior, [k_max]
    log_prior_weight: Array
    log_k_priors: Sites  # by block, given the shared sites


class TracedModel:
    """Values go by their numbers in the graph. `block` and `k_max` serve a model of one block."""

    def __init__(self, model: Any, position: Position) -> None:
        jaxpr, parts = jax.make_jaxpr(type(model).parts, return_shape=True)(model, position)
        self.graph = graph = graph_of(jaxpr)
        self._model = jax.tree.leaves(model)
        own = graph.inputs[len(self._model) :]
        self.inputs: Any = jax.tree.unflatten(jax.tree.structure(position), own)
        self.outputs: Any = jax.tree.unflatten(jax.tree.structure(parts), graph.outputs)
        self.block = next(iter(position.blocks), "")
        self.k_max = position.blocks[self.block].k_max if self.block else 0
        self.producers = {number: node for node in graph.nodes for number in node.outputs}
        self.shapes: dict[int, tuple[int, ...]] = {}
        self.types: dict[int, Any] = {}
        for equation, inputs, outputs in graph.nodes:
            atoms = *equation.invars, *equation.outvars
            for number, atom in zip((*inputs, *outputs), atoms, strict=True):
                self.shapes[number], self.types[number] = atom.aval.shape, atom.aval.dtype

    def on(self, model: Any) -> "TracedModel":
        """The same graph, on a model's arrays as another function has traced them."""
        other = copy(self)
        other._model = jax.tree.leaves(model)
        return other

    @property
    def of_block(self) -> list[int]:
        return jax.tree.leaves(self.inputs.blocks)

    def descendants(self, numbers: Iterable[int], cut: Collection[int] = ()) -> set[int]:
        """These and all that they enter, other than by way of the values in `cut`."""
        reached = set(numbers)
        for node in self.graph.nodes:
            if not reached.isdisjoint(node.inputs):
                reached.update(number for number in node.outputs if number not in cut)
        return reached

    def terms_reading(self, numbers: Iterable[int], cut: Collection[int] = ()) -> list[int]:
        reached = self.descendants(numbers, cut)
        return [term for term in self.outputs.log_likelihoods.values() if term in reached]

    def values(
        self, numbers: Sequence[int], position: Position, given: dict[int, Any] | None = None
    ) -> list[Array]:
        arguments = [*self._model, *jax.tree.leaves(position)]
        found = self.graph._replace(outputs=tuple(numbers)).run(arguments, quick_rule, given)
        return list(map(jnp.asarray, found))

    def of_component(
        self, numbers: Sequence[int], component: Sites, position: Position
    ) -> list[Array]:
        """As if `component` were alone. An axis of slots is one long. It may raise `Coupled`."""
        slot: Any = {site: one_slot(value[None], 0) for site, value in component.items()}
        alone = position.with_block(self.block, Block(jnp.int32(1), slot))
        leaves = jax.tree.leaves(alone, is_leaf=lambda leaf: isinstance(leaf, OneSlot))
        found = self.graph._replace(outputs=tuple(numbers)).run([*self._model, *leaves], _as_first)
        return [self._in_full(number, value) for number, value in zip(numbers, found, strict=True)]

    def _in_full(self, number: int, value: Any) -> Array:
        if isinstance(value, OneSlot | Term):
            return value.value
        # `slot_rule` leaves repeated axes one long. What a building block takes has slots first.
        shape = self.shapes[number]
        return jnp.broadcast_to(value, shape)[:1] if shape else jnp.asarray(value)


def _as_first(equation: Any, operands: list[Any]) -> list:
    """`slot_rule` for the first slot, whose mask and constants stand for those of all."""
    name = equation.primitive.name
    for side, own in enumerate(operands):
        if isinstance(own, OneSlot) and (name in ELEMENTWISE or name == "dot_general"):
            axis = own.axis
            if name == "dot_general":
                summed, batched = equation.params["dimension_numbers"]
                pairs = zip(*((*summed[s], *batched[s]) for s in (side, 1 - side)), strict=True)
                axis = dict(pairs).get(axis, -1)
            operands = [
                other
                if isinstance(other, OneSlot | Term) or not 0 <= axis < jnp.ndim(other)
                else lax.slice_in_dim(other, 0, 1, axis=axis)
                for other in operands
            ]
            break
    return slot_rule(equation, operands)
