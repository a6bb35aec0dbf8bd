"""What is settled once for all the data sets: the model's shape, and the steps of a sweep."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.errors import InputError
from jaxpop.frontends.checks.inspection import traced_once
from jaxpop.frontends.model import CustomModel
from jaxpop.moves.move import ChainMove
from jaxpop.population.schedule import frozen, moves_in
from jaxpop.structure.discovery import discover
from jaxpop.structure.layout import Layout
from jaxpop.survey.chains import pairs, proposals
from jaxpop.survey.chains.chart import Chart, charts_of
from jaxpop.survey.chains.proposals import SHARED, Offer

_MOST_SHARED_STEPS = 64
_WITH_SHARED = "trade", "handover"


class Kind(NamedTuple):
    label: str
    propose: Callable[..., Offer]
    owner: str  # the block that it changes, or SHARED
    times: int  # in a sweep
    moves_shared: bool = False


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    model: CustomModel  # of any one set
    layout: Layout = field(metadata={"static": True})
    charts: tuple[Chart, ...] = field(metadata={"static": True})  # of the blocks
    ranges: tuple[tuple[int, int], ...] = field(metadata={"static": True})  # of each block's k
    varying: tuple[int, ...] = field(metadata={"static": True})  # places in the model's data
    summed: tuple[str, ...] = field(metadata={"static": True})  # blocks whose sums are kept
    moves: Any = field(default=(), metadata={"static": True})  # the user's own
    quick: bool = field(default=True, metadata={"static": True})  # see `structure.elementary`

    def model_of(self, own: tuple[Array, ...]) -> CustomModel:
        """The model on one set's arrays."""
        given = dict(zip(self.varying, own, strict=True))
        data = tuple(given.get(place, leaf) for place, leaf in enumerate(self.model.data))
        return replace(self.model, data=data)

    @property
    def charts_by_name(self) -> dict[str, Chart]:
        names = (block.name for block in self.layout.blocks)
        return {
            SHARED: Chart.plain(self.layout.shared),
            **dict(zip(names, self.charts, strict=True)),
        }

    @property
    def kinds(self) -> list[Kind]:
        found, shared = [], self.layout.shared.size
        for block, chart, (low, high) in zip(
            self.layout.blocks, self.charts, self.ranges, strict=True
        ):
            name, prefix = block.name, f"{block.name}: " * (len(self.charts) > 1)
            stands_in = len(proposals.like_numbers(block, self.layout)) and not any(
                chart.amplitudes
            )
            own = [
                ("walk", proposals.walk, min(4 * block.coordinates.size, 32)),
                ("birth or death", proposals.birth, 6 * (low < high)),
                ("split or merge", pairs.split, 8 * (max(low, 1) < high)),
                ("pair walk", pairs.pair_walk, 6 * (high > 1)),
                ("trade", proposals.trade, 3 * bool(shared and any(chart.amplitudes))),
                ("handover", proposals.handover, 3 * bool(stands_in and low < high)),
            ]
            found += [
                Kind(prefix + label, partial(propose, block), name, times, label in _WITH_SHARED)
                for label, propose, times in own
            ]
        times = min(3 * shared, _MOST_SHARED_STEPS) if found else _MOST_SHARED_STEPS // 2
        found.append(Kind("shared walk", proposals.shared_walk, SHARED, times, True))
        return [kind for kind in found if kind.times]

    @property
    def pattern(self) -> np.ndarray:
        """The kind of each step of a sweep, with each kind's spread evenly."""
        places = [(np.arange(kind.times) + 0.5) / kind.times for kind in self.kinds]
        kinds = np.repeat(np.arange(len(places), dtype=np.int32), [len(each) for each in places])
        return kinds[np.argsort(np.concatenate(places), kind="stable")]


def plan_of(model: CustomModel, varying: tuple[int, ...]) -> Plan:
    moves, source = frozen(model.added_moves), model.source
    for move in moves_in(moves):
        if not isinstance(move, ChainMove):
            raise InputError(f"{move!r} needs a whole ladder. Here, give moves of one chain.")
        model.validate_move(move)
    model = replace(model, added_moves=(), warm_start=None, start=None, births=None)
    layout = discover(model)
    charts, tables = charts_of(model, layout), []
    own = traced_once(source.program, source.arguments, model.data)[1].log_k_priors
    for name, table in model.log_k_priors.items():
        # A prior on k that reads the data may allow another set what it forbids this one. The
        # model's own density then makes up for whatever stands here.
        wide = np.where(np.isfinite(table), table, -np.log(len(table)))
        tables.append(table if isinstance(own[name], np.ndarray) else jnp.asarray(wide, float))
    ranges = tuple(tuple(np.flatnonzero(np.isfinite(t))[[0, -1]].tolist()) for t in tables)
    summed = () if layout.cancels else layout.additive
    model = replace(model, tables=tuple(tables))
    return Plan(model, layout, charts, ranges, varying, summed, moves)
