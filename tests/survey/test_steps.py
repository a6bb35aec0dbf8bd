"""Each proposal keeps the joint law of parameters and data, and needs every term of its ratio."""

from dataclasses import replace
from functools import cache, partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import expit

import jaxpop
from jaxpop.core import metropolis
from jaxpop.structure.layout import Point
from jaxpop.survey.chains import rounds, steps
from jaxpop.survey.chains.chart import Chart
from jaxpop.survey.chains.lanes import across
from jaxpop.survey.chains.plan import plan_of
from jaxpop.survey.chains.proposals import SHARED, Scales

X, NOISE, LANES, STEPS = np.linspace(0, 10, 8), 2.0, 2**14, 24
K_PRIOR = np.array([0.15, 0.2, 0.3, 0.35])
# About 30 statistics in each of 30 trials stay under this by chance, 999 times in 1,000.
LIMIT = 4.9
TERMS = {
    "walk": ["jacobian", "prior", "likelihood"],
    "shared walk": ["jacobian"],
    "trade": ["jacobian"],
    "birth or death": ["direction", "proposal", "jacobian"],
    "split or merge": ["direction", "selection", "proposal", "jacobian"],
    "pair walk": ["selection", "jacobian"],
}


def peaks(y):
    base = numpyro.sample("base", dist.Uniform(-1.0, 1.0))
    with jaxpop.components("k", 3, K_PRIOR) as mask:
        centre = numpyro.sample("centre", dist.Uniform(0.0, 10.0))
        height = numpyro.sample("height", dist.Uniform(0.2, 4.0))
        width = numpyro.sample("width", dist.Uniform(0.5, 3.0))
    shapes = jnp.exp(-0.5 * ((X - centre[:, None]) / width[:, None]) ** 2)
    numpyro.sample("y", dist.Normal(base + jnp.where(mask, height, 0) @ shapes, NOISE), obs=y)


def curves(point):
    rows, live = expit(point.rows["k"]), np.arange(3)[:, None] < point.ks["k"]
    centre, height, width = 10 * rows[:, 0], 0.2 + 3.8 * rows[:, 1], 0.5 + 2.5 * rows[:, 2]
    shapes = np.exp(-0.5 * ((X[:, None, None] - centre) / width) ** 2)
    return 2 * expit(point.shared[0]) - 1 + (live * height * shapes).sum(axis=1)


def statistics(point, y):
    k, rows = point.ks["k"], expit(point.rows["k"])
    live = (np.arange(3)[:, None] < k)[:, None]
    found = [k == each for each in range(4)] + [((y - curves(point)) ** 2).sum(axis=0)]
    found += [expit(point.shared[0]), abs(expit(point.shared[0]) - 0.5)]
    found += [*(live * rows).sum(0), *(live * abs(rows - 0.5)).sum(0), *(live * rows)[0]]
    gaps = [(k > b) * abs(rows[a] - rows[b]) for a, b in ((0, 1), (0, 2), (1, 2))]
    nearest = np.where(k == 3, np.min(gaps, axis=0), 0)
    return np.array([*found, *gaps[0], *sum(gaps), *nearest], float)


@cache
def found_plan():
    return plan_of(jaxpop.from_numpyro(peaks, np.zeros(len(X))), (0,))


@cache
def bench(chart="peak"):
    """A function of a kind of step, and a term to drop: the worst z score, and the acceptance."""
    plan, rng = found_plan(), np.random.default_rng(0)
    if chart != "peak":
        plain = Chart.plain(plan.layout.blocks[0].coordinates)
        own = replace(plan.charts[0], peak=None) if chart == "amplitude" else plain
        plan = replace(plan, charts=(own,), summed=plan.summed * (chart == "amplitude"))
    stored = partial(rng.logistic, 0, 1)
    ks = rng.choice(4, LANES, p=K_PRIOR).astype(np.int32)
    start = Point({"k": ks}, {"k": stored((3, 3, LANES))}, stored((1, LANES)))
    y = rng.normal(curves(start), NOISE)

    def each(*values):
        return np.repeat(np.array(values, np.float32)[:, None], LANES, axis=1)

    scales = Scales(
        {"k": each(0.1, 0.15, 0.15), SHARED: each(0.2)},
        {"k": each(0.3, 0.3, 0.3), SHARED: each(0.3)},
        {"k": each(0, 0.2 / 3.8 * (chart != "plain"), 0.2 * (chart == "peak")), SHARED: each(0)},
        rng.random((12, 1, LANES)),
    )
    names = sorted({name for own in TERMS.values() for name in own})

    @jax.jit
    def program(pattern, dropped, start, y, scales, words):
        def log_ratio(terms):
            drops = (name in names and dropped == names.index(name) for name in terms)
            pairs = zip(drops, terms.values(), strict=True)
            return sum(jnp.where(drop & jnp.isfinite(term), 0, term) for drop, term in pairs)

        with mock.patch.object(metropolis, "log_ratio", log_ratio):
            state, terms = across(partial(steps.evaluated, plan))((y,), start)
            lane = steps.Lane((y,), scales, jnp.ones(LANES), terms)
            state, tally, _ = steps.take_steps(plan, pattern, lane, state, words)
        return state.point, tally.accepted.sum() / tally.proposed.sum()

    words = rng.integers(2**32, size=(2, LANES), dtype=np.uint32)

    def trial(label, without=None):
        # The choice of a partner matters little in any one step.
        count = STEPS * (4 if label == "pair walk" else 1)
        pattern = np.full(count, [kind.label for kind in plan.kinds].index(label), np.int32)
        dropped = names.index(without) if without else -1
        end, accepted = jax.device_get(program(pattern, dropped, start, y, scales, words))
        changes = statistics(end, y) - statistics(start, y)
        return (
            abs(changes.mean(axis=1)) * LANES**0.5 / (changes.std(axis=1) + 1e-4)
        ).max(), accepted

    return trial


def check(trial, label, terms):
    score, accepted = trial(label)
    assert score < LIMIT and accepted > 0.03
    for term in terms:
        assert trial(label, term)[0] > LIMIT, f"dropping {term!r} went unnoticed"


def test_a_peaks_amplitude_place_and_width_are_found():
    (chart,) = found_plan().charts
    assert chart.amplitudes == (False, True, False)
    assert chart.peak[:3] == (0, 2, 1)
    assert chart.peak.reach == pytest.approx(2.5 / 10, rel=0.15)


@pytest.mark.parametrize(
    "label",
    [*list(TERMS)[:-1], pytest.param("pair walk", marks=[pytest.mark.slow, pytest.mark.reference])],
)
def test_each_step_is_invariant_and_needs_each_term(label):
    check(bench(), label, TERMS[label])


@pytest.mark.slow
@pytest.mark.parametrize("label", ["split or merge", "pair walk"])
@pytest.mark.parametrize("chart", ["amplitude", "plain"])
def test_pairs_of_other_components_than_peaks(chart, label):
    check(bench(chart), label, TERMS[label])


@pytest.mark.slow
@pytest.mark.reference
def test_a_handover_is_invariant_and_needs_each_term():
    check(bench("plain"), "handover", ["direction", "proposal"])


def test_exchanges_keep_each_rungs_law_and_stay_within_their_ladder():
    rng, ladders = np.random.default_rng(0), 4096
    zeta = np.tile([1, 0.5, 0.25, 0.125], ladders)
    states = np.stack([rng.normal(0, zeta**-0.5), np.arange(len(zeta)) // 4]).astype(np.float32)

    def worst(states):
        swap = jax.jit(lambda *given: rounds.exchanged(*given))
        for number in range(4):
            words = rng.integers(2**32, size=(2, len(zeta)), dtype=np.uint32)
            states = np.asarray(
                swap(states, -(states[0] ** 2) / 2, zeta, zeta > 0.125, number, words)
            )
        assert (states[1] == np.arange(len(zeta)) // 4).all()
        squares = (states[0] ** 2 * zeta).reshape(-1, 4).mean(axis=0)
        return abs(squares - 1).max() / (2 / ladders) ** 0.5, states

    score, after = worst(states)
    assert score < 4 and (after[0] != states[0]).mean() > 0.5
    with mock.patch.object(metropolis, "log_ratio", lambda terms: 0 * terms["exchange"]):
        assert worst(states)[0] > 4


def test_across_is_a_vmap_over_the_last_axis():
    def function(matrix, vector, long):
        product = jnp.einsum("ij,ik->jk", matrix, matrix).T @ vector
        picked = matrix[jnp.argmax(vector)] + jnp.cumsum(vector)
        return product, picked, jnp.concatenate([long, X]).sum(), (long > 0).all(), jnp.ones(2)

    rng = np.random.default_rng(0)
    given = [rng.normal(size=(*shape, 5)).astype("f") for shape in ((4, 3), (3,), (203,))]
    found, expected = jax.jit(across(function))(*given), jax.jit(jax.vmap(function, -1, -1))(*given)
    for own, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(np.asarray(own, float), np.asarray(other, float), 1e-5, 1e-5)
