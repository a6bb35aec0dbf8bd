"""What local moves are told of a model. None of it need be true for them to be exact."""

from dataclasses import dataclass, field
from typing import Any

from jaxpop.structure.coordinates import Coordinates
from jaxpop.structure.local.chart import Chart
from jaxpop.structure.marks import Call, calls_in
from jaxpop.structure.traced import TracedModel


def _measured(default: Any = ()) -> Any:
    """Found from draws of the prior, whose last digits follow the machine."""
    return field(default=default, metadata={"follows_machine": True})


@dataclass(frozen=True)
class LocalLayout:
    """Tuples run over a component's numbers, or over its places where they say so."""

    block: str
    coordinates: Coordinates
    kind: str  # the building block's
    regions: str  # "line", "grid", "cells" or "whole": how the data are cut
    places: tuple[int, ...]  # which numbers they are
    amplitude: int | None = None  # the number that a source's profile is proportional to
    plates: tuple[str, ...] = ()  # shared sites with a number for each data point
    points: int = 1  # how many the field has
    reach: tuple[int, ...] = ()  # of a source, in grid points, by place
    costly: bool = False
    pieces: tuple[int, int] | None = None  # as for `Pieces`, if a sparse matrix takes the field
    charts: tuple[Chart, ...] = _measured()
    ranges: tuple[tuple[float, float], ...] = _measured()  # by place: where births go
    # Of the prior: a logistic distribution of the stored number, and the width on its chart.
    centres: tuple[float, ...] = _measured()
    scales: tuple[float, ...] = _measured()
    widths: tuple[float, ...] = _measured()
    blurs: tuple[float, ...] = _measured()  # by place: a source's width
    by_hand: tuple[Call, ...] = _measured()  # what the model computes without a building block

    @property
    def others(self) -> tuple[int, ...]:
        """The numbers that are no place."""
        return tuple(n for n in range(self.coordinates.size) if n not in self.places)

    @property
    def coupled(self) -> bool:
        """Whether the likelihood is no sum over the field's points, so that there is one region."""
        return self.regions in ("cells", "whole")

    @property
    def guided(self) -> bool:
        """Whether each point's likelihood depends on one number of one component."""
        return self.regions == "line" and self.kind != "knots" and len(self.others) == 1

    def calls(self, traced: TracedModel) -> list[Call]:
        return list(self.by_hand) or calls_in(traced.graph)
