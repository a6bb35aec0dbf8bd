"""Every local move keeps its target, and stops doing so without any term of its ratio."""

from dataclasses import dataclass
from functools import cache

import jax.numpy as jnp
import pytest

from jaxpop import Ladder
from jaxpop.moves.local import shared
from jaxpop.moves.local.proposals import KINDS
from jaxpop.moves.local.steps import REDRAWN, Pace
from jaxpop.moves.move import ChainMove
from jaxpop.moves.plate_walk import PlateWalk
from jaxpop.population.local import LocalSweep
from jaxpop.structure.local.discovery import discover_local
from tests.local import weak
from tests.support.invariance import Bench

BIRTH, PAIR, SPLIT, WALK, NEIGHBOURS = KINDS
IN_PLACE = ["local likelihood", "local prior"]
JUMP = [*IN_PLACE, "local rate", "choice", "places", "values"]


class BoldSweep(LocalSweep):
    """With steps as long as warm-up would make them here. Short ones would hide a dropped term."""

    def initial_tuning(self, model, chains):
        tunings, of_data = super().initial_tuning(model, chains)
        steps, effort, extent = tunings.pace
        pace = Pace(jnp.full_like(steps, 0.3).at[:, 1:].set(1.0), effort, 6 * extent)
        return tunings._replace(pace=pace), of_data


@cache
def bench(function, rungs=(1.0,)):
    return Bench(weak.built(function), Ladder(rungs), 10_000)


def check(bench, sweep, terms, sweeps=6):
    trial = bench.trial([sweep], sweeps)
    comparison, tallies = trial.run()
    assert comparison.passed, comparison.worst
    for label in sweep.order:
        assert tallies[label].accepted.sum() > 0.005 * tallies[label].proposed.sum() > 0, label
        assert not tallies[label].invalid.any(), label
    for term in terms:
        broken, _ = trial.run(without=term)
        assert not broken.passed, f"dropping {term!r} went unnoticed: {broken.worst}"


def in_ci(*values):
    return pytest.param(*values, marks=pytest.mark.reference)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "kind", "terms"),
    [
        (weak.steps, BIRTH, JUMP),
        (weak.steps, BIRTH + REDRAWN, JUMP),
        (weak.steps, PAIR, JUMP),
        in_ci(weak.steps, PAIR + REDRAWN, JUMP),
        (weak.steps, NEIGHBOURS, IN_PLACE),
        (weak.cells_on_a_line, WALK, IN_PLACE),
        (weak.cells_on_a_line, WALK + REDRAWN, [*IN_PLACE, "values"]),
        (weak.cells_on_a_line, SPLIT + REDRAWN, JUMP),
        (weak.cells_on_a_line, NEIGHBOURS + REDRAWN, [*IN_PLACE, "values"]),
        (weak.knots_at_unknown_points, BIRTH, [*JUMP, "likelihood", "prior"]),
        (weak.spline, SPLIT, JUMP),
        (weak.cells_in_a_plane, BIRTH, JUMP),
        in_ci(weak.cells_in_a_plane, SPLIT, JUMP),
        (weak.image, BIRTH, JUMP),
        in_ci(weak.image, SPLIT, [*IN_PLACE, "local rate", "choice", "places", "jacobian"]),
        (weak.image, WALK, IN_PLACE),
        (weak.image, NEIGHBOURS, IN_PLACE),
    ],
)
def test_each_move(function, kind, terms):
    sweep = BoldSweep(discover_local(weak.built(function)), kinds=(kind,), steps=5)
    check(bench(function), sweep, terms)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        weak.steps,
        weak.cells_on_a_line,
        weak.knots_at_unknown_points,
        weak.cells_in_a_plane,
        weak.image,
    ],
)
def test_the_whole_sweep_on_two_rungs(function):
    sweep = BoldSweep(discover_local(weak.built(function)), steps=13)
    check(bench(function, (1.0, 0.5)), sweep, [], sweeps=4)


@dataclass(frozen=True)
class SharedWalk(ChainMove):
    labels = ("walk",)

    def step(self, key, chain, model, rung, tuning):
        steps, heat = shared.first_steps(model, chain.position), rung.inverse_temperature
        moved = shared.walk_numbers(key, model, chain, heat, steps, ["x"], jnp.int32(0), 0.0)
        return moved[0], {"walk": moved[2]}


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.parametrize("move", [SharedWalk(), PlateWalk("x")], ids=["numbers", "plate"])
def test_each_walk_of_the_shared_sites(move):
    two_rungs = bench(weak.knots_at_unknown_points, (1.0, 0.5))
    two_rungs.check(move, ["likelihood", "prior"], steps=8)


def test_a_round_is_exact_for_all_that_its_stand_in_leaves_out():
    """A likelihood that is no sum over points, a prior that tells slots apart, any prior on k."""
    layout = discover_local(weak.built(weak.steps_and_more, more=False))
    assert layout.regions == "line"
    sweep = BoldSweep(layout, kinds=(BIRTH,), steps=7)
    terms = ["likelihood", "prior", "components", "poisson", "rate"]
    check(Bench(weak.built(weak.steps_and_more), Ladder([1.0]), 10_000), sweep, terms, sweeps=10)
