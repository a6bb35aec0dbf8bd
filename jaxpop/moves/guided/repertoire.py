"""Which of a model's moves a turn has: its own, less any left out, and the user's."""

from dataclasses import dataclass

import numpy as np

from jaxpop.errors import InputError
from jaxpop.moves.guided.kinds import Extra, extras_of, kinds_of, labels_of
from jaxpop.moves.linear.collapsed import CollapsedSteps
from jaxpop.moves.linear.surrogate import Coefficients
from jaxpop.structure.layout import Layout


@dataclass(frozen=True)
class Repertoire:
    """A move that is left out is not compiled."""

    added: tuple[Extra, ...] = ()
    left_out: frozenset[str] = frozenset()  # by first label

    def extras(self, layout: Layout) -> tuple[Extra, ...]:
        return (*extras_of(layout), *self.added)

    def labels(self, layout: Layout) -> tuple[str, ...]:
        labels = (*labels_of(layout), *(name for each in self.added for name in each.move.labels))
        if repeated := [name for name in labels if labels.count(name) > 1]:
            raise InputError(f"Two different moves are named {repeated[0]!r}. Rename one.")
        return labels

    def present_labels(self, layout: Layout) -> tuple[str, ...]:
        named = [kind.labels for kind in kinds_of(layout)]
        named += [extra.move.labels for extra in self.extras(layout)]
        return tuple(label for own in named if own[0] not in self.left_out for label in own)

    def present_kinds(self, layout: Layout) -> np.ndarray:
        return np.array([kind.labels[0] not in self.left_out for kind in kinds_of(layout)])

    def has(self, extra: Extra) -> bool:
        return extra.move.labels[0] not in self.left_out


def repertoire_of(
    layout: Layout, added: tuple[Extra, ...], linear: Coefficients | None, tied: bool
) -> Repertoire:
    if linear is None or len(layout.additive) < len(layout.blocks):
        spared = (extra for extra in extras_of(layout) if extra.if_tied and not tied)
        return Repertoire(added, frozenset(extra.move.labels[0] for extra in spared))
    collapsed = (
        Extra(CollapsedSteps(layout, linear, index), "added", 1.0, rate=1.0, quick=False)
        for index in range(len(layout.blocks))
    )
    # They do what the costly proposals and the gradients would, for every component at once.
    replaced = [kind.labels[0] for kind in kinds_of(layout) if kind.cost > 1]
    replaced += [extra.move.labels[0] for extra in extras_of(layout) if extra.family != "shared"]
    return Repertoire((*collapsed, *added), frozenset(replaced))


WHOLE_REPERTOIRE = Repertoire()
