"""Single entries of a traced model's arrays, computed without the rest of those arrays.

An index has an item for each axis: a whole number, or an array. The arrays broadcast against each
other, so a product of a row's factor and a column's stays that cheap.
"""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.core.state import Position
from jaxpop.structure.graph import Node, bind
from jaxpop.structure.rewriting import quick_rule
from jaxpop.structure.slots import ELEMENTWISE, Coupled
from jaxpop.structure.traced import TracedModel

Index = tuple[Any, ...]
Supplied = Mapping[int, Callable[[Index], Array]]
_MOST_AT_A_POINT = 8
_RESHAPING = ("broadcast_in_dim", "reshape", "squeeze", "transpose")


class Entries:
    """`varying` are the values that each call supplies, or that follow from those.

    All others are computed whole at `position`, and their entries are kept: make one call before
    a loop, and the calls inside it fetch nothing.
    """

    def __init__(self, traced: TracedModel, position: Position, varying: set[int]) -> None:
        self._traced, self._position, self._varying = traced, position, varying
        self._kept: dict[Any, tuple[Index, Array]] = {}

    def at(self, number: int, index: Index, supplied: Supplied) -> Array:
        """Raises `Coupled` where an operation mixes entries."""
        return math.prod(self.factors(number, index, supplied), start=jnp.ones(()))

    def factors(
        self,
        number: int,
        index: Index,
        supplied: Supplied,
        of_slot: Callable[[int, Index], Array] | None = None,
    ) -> list[Array]:
        """The entries as a product that is not yet taken.

        With `of_slot`, a sum over the slots gives its first term, and that function gives the
        varying entries whose index has no array.
        """
        known: dict[Any, list[Array]] = {}

        def entry(number: int, index: Index) -> list[Array]:
            if (key := _key(number, index)) not in known:
                known[key] = computed(number, index)
            return known[key]

        def computed(number: int, index: Index) -> list[Array]:
            node = self._traced.producers.get(number)
            if number in supplied:
                return [supplied[number](index)]
            if number in self._varying and of_slot and all(type(i) is int for i in index):
                return [of_slot(number, index)]
            if node and (source := self._reshaped(node, index)) is not None:
                return entry(node.inputs[0], source)
            if number not in self._varying:
                return [self._fixed(number, index)]
            if node is None:
                raise Coupled("an input")
            return self._applied(node, index, entry, sums=of_slot is not None)

        return entry(number, index)

    def _fixed(self, number: int, index: Index) -> Array:
        if (key := _key(number, index)) not in self._kept:
            (whole,) = self._traced.values([number], self._position)
            # The index is kept too, so that no other object takes its items' identities.
            self._kept[key] = index, whole.at[index].get(mode="clip") if index else whole
        return self._kept[key][1]

    def _reshaped(self, node: Node, index: Index) -> Index | None:
        """The operand's index, if the operation only rearranges axes."""
        name, parameters = node.equation.primitive.name, node.equation.params
        if name not in _RESHAPING:
            return None
        before, after = (self._traced.shapes[each[0]] for each in (node.inputs, node.outputs))
        if name == "transpose":
            return tuple(index[axis] for axis in np.argsort(parameters["permutation"]))
        if name == "broadcast_in_dim":
            return _within(before, tuple(index[a] for a in parameters["broadcast_dimensions"]))
        if [n for n in before if n > 1] != [n for n in after if n > 1]:
            return None
        items = (item for item, size in zip(index, after, strict=True) if size > 1)
        return tuple(next(items) if size > 1 else 0 for size in before)

    def _applied(
        self, node: Node, index: Index, entry: Callable[[int, Index], list[Array]], sums: bool
    ) -> list[Array]:
        equation, traced = node.equation, self._traced
        name, shapes = equation.primitive.name, [traced.shapes[n] for n in node.inputs]
        if name in ELEMENTWISE:
            pairs = zip(node.inputs, shapes, strict=True)
            products = [entry(number, _within(shape, index)) for number, shape in pairs]
            if name == "name" or (sums and name == "mul"):
                return [factor for product in products for factor in product]
            operands = [reduce(jnp.multiply, product) for product in products]
            if name == "div" and sums and jnp.issubdtype(operands[1].dtype, jnp.floating):
                return [*products[0], 1 / operands[1]]
            # A constant exponent must stay a number, which XLA turns into products.
            rule = bind if name == "pow" and not shapes[1] else quick_rule
            return rule(equation, jnp.broadcast_arrays(*operands))
        if sums and name == "reduce_sum":
            axes, items = equation.params["axes"], iter(index)
            if [shapes[0][axis] for axis in axes] == [traced.k_max]:
                source = tuple(0 if a in axes else next(items) for a in range(len(shapes[0])))
                return entry(node.inputs[0], source)
        if sums and name == "dot_general":
            summed, batched = equation.params["dimension_numbers"]
            if [shapes[0][axis] for axis in summed[0]] == [traced.k_max] and not batched[0]:
                items = iter(index)
                left, right = (
                    entry(number, tuple(0 if a in own else next(items) for a in range(len(shape))))
                    for number, shape, own in zip(node.inputs, shapes, summed, strict=True)
                )
                return left + right
        raise Coupled(name)


def _within(shape: tuple[int, ...], index: Index) -> Index:
    """`index` for an operand that is broadcast: a scalar, or one with axes of length 1."""
    return tuple(item if size > 1 else 0 for item, size in zip(index, shape, strict=False))


def _key(number: int, index: Index) -> tuple:
    return number, *(item if type(item) is int else (id(item),) for item in index)


class PointTerms:
    """The log-likelihood of the points at `index`, for any values of the fields there."""

    def __init__(
        self, traced: TracedModel, position: Position, fields: list[int], index: Index
    ) -> None:
        self._traced, self._fields, self._index = traced, fields, index
        self._entries = Entries(traced, position, traced.descendants(fields))

    def __call__(self, field: Callable[[int, Index], Array]) -> Array:
        """`field(which, rest)`: `rest` indexes the axes that one component's value has."""
        axes, shapes = len(self._index), self._traced.shapes
        grid = shapes[self._fields[0]][:axes]

        def reader(which: int) -> Callable[[Index], Array]:
            def read(index: Index) -> Array:
                own = _key(0, _within(grid, index)) == _key(0, _within(grid, self._index))
                if not (own and all(type(item) is int for item in index[axes:])):
                    raise Coupled("another point's field")
                return field(which, index[axes:])

            return read

        supplied = {number: reader(which) for which, number in enumerate(self._fields)}
        total = jnp.zeros(())
        for term in self._traced.terms_reading(self._fields):
            if shapes[term][:axes] != grid or np.prod(shapes[term][axes:]) > _MOST_AT_A_POINT:
                raise Coupled("terms that are not by point")
            for rest in np.ndindex(shapes[term][axes:]):
                total += self._entries.at(term, (*self._index, *map(int, rest)), supplied)
        return total
