"""Closed forms, the paper's arithmetic, and the inequalities that tie the quantities together."""

import itertools
import json
import math

import numpy as np
import pytest

import jaxpop
from experiments import convergence_rates
from jaxpop import theory
from tests.models.selection.tables import regression


def two_states(a, b):
    return np.array([[1 - a, a], [b, 1 - b]])


def tempered_chains(seed, inverse_temperatures, states=4):
    generator = np.random.default_rng(seed)
    log_target = generator.normal(0, 2, states)
    proposal = generator.dirichlet(np.ones(states), states)
    targets = [value * log_target for value in inverse_temperatures]
    return [theory.metropolis_kernel(target, proposal) for target in targets], targets


def test_two_states_have_closed_forms():
    kernel = two_states(0.1, 0.3)
    np.testing.assert_allclose(theory.stationary(kernel), [0.75, 0.25])
    assert theory.spectral_gap(kernel) == pytest.approx(0.4)
    assert theory.dobrushin(kernel) == pytest.approx(0.6)
    assert theory.mixing_constant(kernel) == pytest.approx(1 / 7)
    pair = theory.minorization(kernel, 3)
    assert pair.epsilon == pytest.approx(1 - 0.6**3)
    np.testing.assert_allclose(pair.nu, [0.75, 0.25])
    assert theory.exact_distance(kernel, 0) == pytest.approx(0.75)
    assert theory.exact_distance(kernel, 5) == pytest.approx(0.75 * 0.6**5)
    assert theory.exact_distance(kernel, 5, start=0) == pytest.approx(0.25 * 0.6**5)
    assert theory.exact_distance(kernel, 5, start=[0.75, 0.25]) == pytest.approx(0)
    assert theory.iterations_to_distance(kernel) == math.ceil(math.log(0.01 / 0.75, 0.6))


def test_a_chain_that_almost_never_moves():
    kernel = two_states(1e-13, 3e-13)
    np.testing.assert_allclose(theory.stationary(kernel), [0.75, 0.25], rtol=1e-12)
    assert theory.iterations_to_distance(kernel) == pytest.approx(math.log(75) / 4e-13, rel=1e-6)


def test_a_periodic_chain_never_converges():
    flip = two_states(1, 1)
    assert theory.spectral_gap(flip) == pytest.approx(0)
    assert theory.minorization(flip, 7).iterations() == math.inf
    assert theory.iterations_to_distance(flip) == math.inf


def test_the_papers_arithmetic():
    assert theory.iterations_to_bound(20, 3.63e-3) == pytest.approx(25_326.8, abs=0.05)
    assert theory.iterations_to_bound(1, 6.01e-4) == pytest.approx(7_660.2, abs=0.05)
    pair = theory.Minorization(20, 3.63e-3, np.ones(1))
    assert pair.bound(pair.iterations()) <= 0.01 < pair.bound(pair.iterations() - 1)


@pytest.mark.parametrize("seed", range(5))
def test_bounds_hold_for_any_kernel(seed):
    kernel = np.random.default_rng(seed).dirichlet(np.full(7, 0.3), 7)
    target, pair = theory.stationary(kernel), theory.minorization(kernel, 2)
    np.testing.assert_allclose(target @ kernel, target)
    assert (kernel @ kernel >= pair.epsilon * pair.nu - 1e-15).all()
    assert theory.dobrushin(kernel @ kernel) <= 1 - pair.epsilon
    for n in range(1, 9):
        distance = theory.exact_distance(kernel, n)
        assert (1 - theory.spectral_gap(kernel)) ** n / 2 <= distance
        assert distance <= min(pair.bound(n), theory.dobrushin(kernel) ** n)
    least = theory.iterations_to_distance(kernel, 1e-4)
    assert theory.exact_distance(kernel, least) <= 1e-4 < theory.exact_distance(kernel, least - 1)


@pytest.mark.parametrize("inverse_temperature", [1, 0.3, 0])
def test_the_selection_kernel_keeps_its_target(inverse_temperature):
    frame = regression().assign(copy=lambda frame: frame["a"])
    exact = jaxpop.exact_selection(frame, "y", k_max=4)
    found = theory.stationary(theory.selection_kernel(exact, inverse_temperature))
    np.testing.assert_allclose(found, np.exp(exact.log_target(inverse_temperature)), rtol=1e-9)


@pytest.mark.parametrize("pairs", ["all", "neighbours", "even-odd", "none"])
def test_the_population_matches_its_matrix_written_out(pairs):
    kernels, targets = tempered_chains(0, [1, 0.5, 0.1], states=5)
    states = list(itertools.product(range(5), repeat=3))

    def swap(i, j):
        matrix = np.zeros((125, 125))
        for number, x in enumerate(states):
            y = list(x)
            y[i], y[j] = x[j], x[i]
            chance = min(
                1, math.exp(sum(t[b] - t[a] for t, a, b in zip(targets, x, y, strict=True)))
            )
            matrix[number, states.index(tuple(y))] += chance
            matrix[number, number] += 1 - chance
        return matrix

    exchange = {
        "all": (swap(0, 1) + swap(0, 2) + swap(1, 2)) / 3,
        "neighbours": (swap(0, 1) + swap(1, 2)) / 2,
        "even-odd": swap(0, 1) @ swap(1, 2),
        "none": np.eye(125),
    }[pairs]
    mutation = np.kron(np.kron(*kernels[:2]), kernels[2])
    matrix = mutation @ exchange @ mutation
    population = theory.FinitePopulation(kernels, targets, pairs)
    np.testing.assert_allclose(population.matrix(), matrix, atol=1e-14)
    np.testing.assert_allclose(population.target.ravel(), theory.stationary(matrix))
    assert population.spectral_gap() == pytest.approx(theory.spectral_gap(matrix))
    last = population.distances([1, 0, 2], 4).iloc[-1]
    assert last["population"] == pytest.approx(theory.exact_distance(matrix, 4, start=27))
    cold = np.linalg.matrix_power(matrix, 4)[27].reshape(5, 25).sum(axis=1)
    assert last["cold"] == pytest.approx(np.abs(cold - theory.stationary(kernels[0])).sum() / 2)


@pytest.mark.parametrize("seed", range(5))
def test_the_population_constant_is_a_minorization(seed):
    (_, hot), targets = tempered_chains(seed, [1, 0.1])
    found = theory.population_constant(hot, *targets)
    # Even a cold chain that never moves by itself converges.
    population = theory.FinitePopulation([np.eye(4), hot], targets)
    assert 0 < found.constant <= theory.minorization(population.matrix()).epsilon


def test_the_population_constant_by_hand():
    found = theory.population_constant(two_states(0.2, 0.2), np.log([9, 1]), [0, 0])
    assert found == pytest.approx((0.4**2 / 1.8, 0.4, 1 / 1.8, 1.8))


def test_each_reading_of_proposition_one_fails_somewhere():
    lazy = [theory.metropolis_kernel(t, two_states(0.1, 0.1)) for t in ([0, 0], [0, -30])]
    equal = theory.FinitePopulation([lazy[0]] * 2, [[0, 0]] * 2, mutate_after=False)
    apart = theory.FinitePopulation(lazy, [[0, 0], [0, -30]], mutate_after=False)
    assert equal.proposition_one() == pytest.approx((0, 1 / 81, 160 / 81, 0))
    assert apart.proposition_one().as_stated < 1e-12
    for population in equal, apart:
        assert population.distances([0, 0], 1)["population"][1] > 0.3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.spectral_gap(np.ones((2, 3))), "square"),
        (lambda: theory.dobrushin(two_states(0.1, 0.3).T), "transpose"),
        (lambda: theory.stationary(np.eye(2)), "never leaves"),
        (lambda: theory.minorization(np.eye(2), 0), "whole number"),
        (lambda: theory.exact_distance(two_states(1, 1), 1, start=2), "from 0 to 1"),
        (lambda: theory.iterations_to_bound(1, 0.1, 0), "between 0 and 1"),
        (lambda: theory.FinitePopulation([two_states(0.1, 0.3)], [[0, 0]]), "invariant"),
        (lambda: theory.FinitePopulation([np.eye(2)] * 25, [[0, 0]] * 25), "fewer chains"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(jaxpop.InputError, match=message):
        call()


def test_the_quick_experiment(capsys):
    convergence_rates.main(["--quick", "--json"])
    found = json.loads(capsys.readouterr().out)
    ours = {name: row["ours"] for name, row in found["section_4_2"].items()}
    assert [ours["p(null model)"], ours["p(full model)"]] == pytest.approx([0.55, 0.33], abs=1e-3)
    for sampler in "vanilla", "population":
        assert ours[f"{sampler}: true steps to 0.01"] < ours[f"{sampler}: bound on steps to 0.01"]
    assert ours["population: spectral gap"] > ours["vanilla: spectral gap"]
    # Exchanges among copies of one chain only relabel them.
    gaps = found["rate_against_n"]["paper's prior: all cold"]
    assert [gaps["2"], gaps["3"]] == pytest.approx([gaps["1"]] * 2)


@pytest.mark.slow
def test_the_whole_experiment(capsys):
    convergence_rates.main([])
    assert "25326" in capsys.readouterr().out
