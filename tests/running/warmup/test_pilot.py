"""The pilot run that chooses ranges of k."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxpop
from jaxpop import Ladder
from jaxpop.running.warmup import pilot
from tests.support.runs import assert_same, run_toy
from tests.support.toy import toy

K_PRIORS = {"k": np.array([-np.inf] + [0.0] * 20)}


def chosen_ranges(p_k, cold_p_k, chains=5):
    """From a pilot whose constrained chains draw from `p_k`, and its cold one from `cold_p_k`."""
    ladder, generator = Ladder([1], pilot=chains), np.random.default_rng(0)
    scouts, ks = pilot.scouting(ladder, K_PRIORS), np.arange(21)
    targets = [cold_p_k, *(p_k * (c.k_min <= ks) * (ks <= c.k_max) for c in scouts.constrained)]
    traces = np.stack([generator.choice(ks, (4, 2000), p=p / p.sum()) for p in targets], axis=-1)
    subject = SimpleNamespace(log_k_priors=K_PRIORS)
    run = SimpleNamespace(subject=subject, ladder=scouts, ks={"k": traces})
    return [chain[:2] for chain in pilot.with_chosen_ranges(ladder, run).constrained]


def bump(centre, width=0.7):
    return np.exp(-((np.arange(21) - centre) ** 2) / (2 * width**2)) * (np.arange(21) > 0)


@pytest.mark.parametrize("k_max", [1, 2, 7, 20, 500])
def test_the_scouts_cover_every_k_and_overlap(k_max):
    table = np.array([-np.inf] + [0.0] * k_max)
    chains = pilot.scouting(Ladder([1], pilot=5), {"k": table}).constrained
    assert (chains[0].k_min, chains[-1].k_max) == (1, k_max) and len(chains) <= 16
    assert [c.k_max for c in chains[:-1]] == [c.k_min for c in chains[1:]]


def test_ranges_cover_the_mass_and_no_more():
    assert chosen_ranges(bump(6), bump(6)) == [(4, 5), (5, 6), (6, 7), (7, 8)]
    assert chosen_ranges(bump(6), bump(6), chains=2) == [(4, 6), (6, 8)]
    assert chosen_ranges(bump(9, 0.25) + 1e-30, bump(9, 0.25)) == [(8, 9), (9, 10)]


def test_constrained_chains_find_a_mode_that_the_cold_chain_missed():
    ranges = chosen_ranges(bump(4) + bump(11), bump(4))
    assert len(ranges) == 5 and ranges[0][0] <= 3 and 12 <= ranges[-1][1] <= 13


def test_a_run_with_a_pilot_is_right_and_resumes_without_a_second(tmp_path, monkeypatch):
    model = toy(6.0, k_prior=(1e-4, 1e-4, 1, 1, 1))
    keywords = {"model": model, "ladder": Ladder.tuned(2, 0.3, pilot=2), "warmup": 300}
    run_toy(**keywords, sweeps=100, out=tmp_path)
    unbroken = run_toy(**keywords, sweeps=2000)
    table = unbroken.ladder_table()
    assert table[table["constrained"]][["k_min", "k_max"]].values.tolist() == [[2, 3], [3, 4]]
    swaps = unbroken.acceptance.loc["exchange, constrained"]
    np.testing.assert_array_equal(table["swap_rate"][2:], swaps[2:].astype(float))
    assert swaps[2:].min() > 0
    assert (abs(unbroken.p_k - model.exact_p_k()) < 4.5 * unbroken.p_k_se)[2:].all()

    monkeypatch.setattr(pilot, "with_chosen_ranges", lambda *_: pytest.fail("a second pilot"))
    assert_same(run_toy(**keywords, sweeps=2000, out=tmp_path, resume=True).run, unbroken.run)


def test_a_model_without_k_has_no_pilot():
    with pytest.raises(jaxpop.InputError, match="no k to constrain"):
        pilot.scouting(Ladder([1], pilot=3), {})
