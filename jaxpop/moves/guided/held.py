"""What a likelihood works out from the shared sites alone, kept while only components move.

A Gaussian process's covariance and its Cholesky factor are such. The trace proves what each value
reads, so nothing is guessed. A factor that is only solved with is kept as its inverse, since a
product takes a fifth of the time.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.core.form import gpu_form
from jaxpop.core.model import Model
from jaxpop.core.state import Position
from jaxpop.structure.graph import Node, arithmetic_in, bind
from jaxpop.structure.layout import Layout
from jaxpop.structure.rewriting import quick_rule
from jaxpop.structure.sums import Sums, Totals

_FACTORISATIONS = {"cholesky", "eigh", "lu", "qr", "svd"}
# Keeping a value costs a branch and copies, so a step must become this many times cheaper.
_LEAST_GAIN = 2.0
_BOOKKEEPING = 20_000  # of a step, in numbers computed


class HoldingSums(Sums):
    """`Sums` whose likelihood can be given the `held` values, where that pays."""

    def __init__(self, model: Model, position: Position, layout: Layout) -> None:
        super().__init__(model, position, layout.additive)
        graph, numbers = self._graph, layout.shared.sites(np.arange(layout.shared.size))
        # A baseline gives way whenever a component moves.
        baseline = (site for site, own in numbers.items() if np.isin(own, layout.baseline).any())
        moving = {*jax.tree.leaves(self._inputs.blocks), *map(self._inputs.shared.get, baseline)}
        still, saved = set(self._inputs.shared.values()) - moving, 0.0
        read: dict[int, list[Node]] = {}
        for node in graph.nodes:
            if moving.intersection(node.inputs):
                moving.update(node.outputs)
                for number in filter(still.__contains__, node.inputs):
                    read.setdefault(number, []).append(node)
            elif still.intersection(node.inputs):
                still.update(node.outputs)
                saved += self._work(node)
        rest = _BOOKKEEPING + sum(self._work(n) for n in graph.nodes if moving & set(n.outputs))
        pays = layout.blocks and layout.quick and not gpu_form() and 1 + saved / rest >= _LEAST_GAIN
        self._held = tuple(number for number in read if pays and number not in graph.inputs)
        self._inverted = {
            number: read[number][0].equation
            for number in self._held
            if len(read[number]) == 1 and _solves_with(read[number][0], number)
        }
        # Of a step that moves the shared sites, in steps that do not.
        self.cost_of_shared = 1 + saved / rest if self._held else 1.0

    def held(self, position: Position) -> list[Array]:
        values = self._graph._replace(outputs=self._held).run(jax.tree.leaves(position), quick_rule)
        return [
            _inverse(self._inverted[number], value)
            if number in self._inverted
            else jnp.asarray(value)
            for number, value in zip(self._held, values, strict=True)
        ]

    def log_likelihood(
        self, totals: Totals, position: Position, held: Sequence[Array] | None = None
    ) -> Array:
        arguments, rule, given = self._given(totals, position)
        kept = {} if held is None else dict(zip(self._held, held, strict=True))
        inverses = [value for number, value in kept.items() if number in self._inverted]

        def by_inverses(equation: Any, operands: list[Any]) -> list:
            if not any(value is inverse for value in operands[:1] for inverse in inverses):
                return rule(equation, operands)
            factors = operands if equation.params["left_side"] else operands[::-1]
            return [jnp.matmul(*factors, precision="highest")]

        return jnp.asarray(self._graph.run(arguments, by_inverses, given | kept)[0])

    def _work(self, node: Node) -> float:
        work = arithmetic_in(self._graph._replace(nodes=(node,)))
        if node.equation.primitive.name in _FACTORISATIONS:
            return work * node.equation.invars[0].aval.shape[-1] / 6
        return work


def _solves_with(node: Node, matrix: int) -> bool:
    return node.equation.primitive.name == "triangular_solve" and node.inputs[0] == matrix


def _inverse(solve: Any, matrix: Array) -> Array:
    """Of `matrix` as the equation `solve` reads it."""
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    return bind(solve, [matrix, identity])[0]
