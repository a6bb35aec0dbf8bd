"""Moves that learn from the draws of all populations."""

import signal
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop
from jaxpop.core.metropolis import Tally
from jaxpop.moves.move import ChainMove
from tests.support.runs import assert_same, run_toy
from tests.support.toy import ToyWalk, toy

LESSONS = []


@dataclass(frozen=True)
class Learner(ChainMove):
    """It learns the draws' total k, and shows that in its tally."""

    labels = ("learner",)

    def initial_tuning(self, model, position):
        return jnp.int32(0)

    def learn(self, model, draws):
        LESSONS.append(draws.blocks["k"].k)
        return draws.blocks["k"].k.sum()

    def step(self, key, chain, model, rung, tuning):
        return chain, {"learner": Tally(tuning, jnp.int32(0), jnp.int32(0))}


MOVES = [ToyWalk(), jaxpop.BirthDeath(), Learner()]
LENGTHS = {"moves": MOVES, "sweeps": 50, "warmup": 160}


@pytest.fixture(autouse=True)
def _no_lessons_yet():
    LESSONS.clear()


def tuning_in(run):
    """[populations, rungs]."""
    return run.tallies["learner"].proposed / run.sweeps


def test_every_chain_samples_with_the_last_lesson_from_all_populations():
    run = run_toy(ladder=[1, 0.5], **LENGTHS).run
    assert run.warmup == 160 and len(LESSONS) == 2
    assert len(LESSONS[-1]) >= 15 * 32
    assert (tuning_in(run) == LESSONS[-1].sum()).all()


@pytest.mark.slow
def test_each_ladder_of_a_sweep_learns_for_itself():
    sweep = jaxpop.sweep_ladders(toy(4.0), [[1, 0.5], [1, 0.1]], seeds=3, **LENGTHS)
    assert LESSONS[-2].sum() != LESSONS[-1].sum()
    for index, lesson in enumerate(LESSONS[-2:]):
        assert (tuning_in(sweep.fits[index].run) == lesson.sum()).all()


def test_a_run_stopped_in_warm_up_learns_the_same(tmp_path, chunks_of, after_each_chunk):
    options = {"ladder": [1, 0.5], **LENGTHS}
    unbroken = run_toy(**options).run
    signal.signal(signal.SIGINT, signal.default_int_handler)
    chunks_of(10)
    after_each_chunk(lambda done, _: done > 100 and signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        run_toy(**options, out=tmp_path)
    after_each_chunk(None)
    assert_same(unbroken, run_toy(**options, out=tmp_path, resume=True).run)


@pytest.mark.slow
def test_simulated_tempering_learns_from_its_cold_rung_and_keeps_a_fixed_pseudo_prior():
    options = {"ladder": [1, 0.5, 0], "log_pseudo_prior": [0, 0, 0], "populations": 15}
    fit = jaxpop.simulated_tempering(toy(4.0), **options, **LENGTHS)
    assert 0 < len(LESSONS[-1]) < 15 * 32 / 2
    assert np.ptp(fit.ladder_table()["log_pseudo_prior"]) == 0
    proposed = fit.run.tallies["learner"].proposed
    assert proposed.sum() == 15 * LENGTHS["sweeps"] * LESSONS[-1].sum()
