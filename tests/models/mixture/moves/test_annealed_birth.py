"""The annealed birth and death: its invariance, its dynamics, and what it gains."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop
from jaxpop.core.state import take
from jaxpop.models.mixture.moves.annealed import dynamics
from jaxpop.models.mixture.moves.annealed.birth_death import AnnealedBirthDeath
from jaxpop.models.mixture.moves.annealed.dynamics import Coordinates, HeldFixed
from jaxpop.models.mixture.moves.annealed.proposal import PseudoPrior, Templates
from jaxpop.models.mixture.moves.gibbs.sweep import Gibbs
from jaxpop.models.mixture.moves.presets import fitted_jump
from jaxpop.models.mixture.numerics import frames, matrices
from jaxpop.models.mixture.numerics.densities import log_kernel
from jaxpop.models.mixture.numerics.wishart import log_density as wishart_log_density
from tests.models.mixture.small import small_model
from tests.support.invariance import Bench

TERMS = [
    *("likelihood", "prior", "selection", "slot", "neighbours"),
    *("rate", "pseudo-prior", "momentum", "jacobian"),
]


def two_templates(dimension):
    means = jnp.array([[-0.1, 0.05], [0.2, -0.1]])[:, :dimension]
    whiteners = jnp.array([[[2.0, 0.0], [0.5, 2.5]], [[2.5, 0.0], [-0.6, 2.0]]])
    frame = frames.frame_of(means, whiteners[:, :dimension, :dimension])
    numbers = jnp.array([[0.7, 0.3], [0.4, 0.25], [0.4, 1.0], [2.0, 4.0]])
    return Templates(*numbers, frame, matrices.inverse(frame))


@dataclass(frozen=True)
class WithTwoTemplates(AnnealedBirthDeath):
    def initial_tuning(self, model, position):
        return two_templates(model.data.dimension)


@pytest.mark.slow
@pytest.mark.reference
def test_it_leaves_tempered_and_constrained_targets_invariant():
    # The choice of a neighbour counts only where there are several to choose from.
    ladder = jaxpop.Ladder([1, 0.4], constrained=[(3, 4, 0.7)])
    bench = Bench(small_model(k_prior=(1, 2, 3, 3)), ladder, replicates=6000)
    trial = bench.trial(WithTwoTemplates(steps=3, neighbours=1), steps=24)
    comparison, tallies = trial.run()
    assert comparison.passed, comparison.worst
    assert all(tally.accepted.sum() > 0.02 * tally.proposed.sum() for tally in tallies.values())
    assert sorted(trial.terms) == sorted(TERMS)
    for term in TERMS:
        # The others show in fewer steps.
        trial.steps = 24 if term == "neighbours" else 5
        assert not trial.run(without=term)[0].passed, term


@pytest.mark.slow
@pytest.mark.parametrize(("family", "columns"), [("normal", 2), ("t", 1)])
def test_it_is_invariant_with_lanes_to_spare(family, columns):
    bench = Bench(small_model(family, columns=columns), jaxpop.Ladder([1, 0.4]), replicates=20_000)
    comparison, tallies = bench.trial(WithTwoTemplates(steps=8, neighbours=3), steps=10).run()
    assert comparison.passed, comparison.worst
    assert all(tally.accepted.sum() > 0.02 * tally.proposed.sum() for tally in tallies.values())


@pytest.fixture(scope="module")
def scene():
    """A component and two neighbours, of which the second is not real."""
    model, generator = small_model(), np.random.default_rng(0)
    pseudo_prior = PseudoPrior(take(two_templates(2), 0), jnp.array(7.0), jnp.array(2.5))
    rate = matrices.packed(jnp.pad(model.prior.psi_rate + 3 * jnp.eye(2), (1, 0)))
    real, background = np.array([True, True, False]), np.array([0.3, 0.1, 0.05, 0.6])
    fixed = HeldFixed(model, 0.8, pseudo_prior, real, 0.4, background, 2, rate)
    whiteners = np.tril(generator.normal(0, 0.4, (4, 2, 2))) + np.diag([2.2, 2.5])
    whiteners[-1] /= 3
    start = frames.frame_of(jnp.asarray(generator.normal(0, 0.2, (4, 2))), jnp.asarray(whiteners))
    return fixed, Coordinates(start, jnp.array([0.5, 1.0, 0.0]))


def test_a_trajectory_back_undoes_the_trajectory_in(scene):
    fixed, start = scene
    normals = jax.random.normal(jax.random.key(0), start.frames.shape)
    momentum = Coordinates(normals, normals[:-1, 0, 0])
    run = jax.jit(dynamics.trajectory, static_argnums=4)
    end, last = run(fixed, start, momentum, True, 12)
    back, first = run(fixed, end, jax.tree.map(jnp.negative, last), False, 12)
    assert np.abs(end.frames - start.frames)[[0, 1, 3]].max(axis=(1, 2)).min() > 0.1
    np.testing.assert_allclose(end.frames[2], start.frames[2], atol=1e-5)
    for old, new in zip([*start, *momentum], [*back, *(-part for part in first)], strict=True):
        np.testing.assert_allclose(new, old, atol=1e-3)


def test_the_forces_are_the_gradient_of_the_density_on_the_way(scene):
    """A wrong force would pass every invariance test, and only cost acceptance."""
    (fixed, start), presence = scene, 0.35
    model, pseudo_prior, prior = fixed.model, fixed.pseudo_prior, fixed.model.prior
    points = jnp.vstack([jnp.ones(model.data.rows), model.data.columns])

    def log_density(step):
        at = Coordinates(
            frames.moved(start.frames, step.frames),
            dynamics._drifted(start.log_counts, step.log_counts),
        )
        distances = jnp.sum((at.frames[:2] @ points)[:, 1:] ** 2, axis=1)
        log_peaks = (
            at.log_counts[:2] + matrices.log_determinant(at.frames[:2]) - pseudo_prior.log_peak
        )
        own, neighbour = jnp.exp(log_peaks[:, None] + log_kernel(model.data, distances))
        without = fixed.background + neighbour
        likelihood = presence * jnp.log(without + own) + (1 - presence) * jnp.log(without)
        whiteners, log_weights = at.frames[:, 1:, 1:], at.log_counts[:2] - fixed.log_rate
        root = matrices.reflect(whiteners[-1])
        priors = wishart_log_density(whiteners[:2], prior.wishart_df, np.sqrt(2) * root)
        priors += model.weight_log_density(log_weights) - jnp.exp(at.log_counts[:2])
        rate = matrices.unpacked(fixed.psi_rate, 3)[:0:-1, :0:-1]
        psi_df = prior.psi_df + fixed.staying * prior.wishart_df
        return (
            fixed.inverse_temperature * likelihood.sum()
            + presence * priors[0]
            + priors[1]
            + (1 - presence) * pseudo_prior.log_density(at.frames[0], at.log_counts[0])
            + wishart_log_density(whiteners[-1], psi_df, matrices.cholesky(rate))
            + dynamics.log_volume(at)
        )

    expected = jax.jit(jax.grad(log_density))(jax.tree.map(jnp.zeros_like, start))
    found = jax.jit(dynamics._forces)(fixed, start, presence)
    for lane, first_column in (0, 0), (1, 0), (3, 1):
        free = np.tri(3, dtype=bool) & (np.arange(3) > 0)[:, None] & (np.arange(3) >= first_column)
        np.testing.assert_allclose(found.frames[lane][free], expected.frames[lane][free], atol=1e-3)
    np.testing.assert_allclose(found.log_counts[:2], expected.log_counts[:2], atol=1e-3)


@pytest.mark.parametrize("keywords", [{"steps": 0}, {"neighbours": 0}, {"steps": 2.5}])
def test_bad_sizes_are_refused(keywords):
    with pytest.raises(jaxpop.InputError, match="whole number above 0"):
        AnnealedBirthDeath(**keywords)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpop.ConvergenceWarning")
def test_the_default_gives_the_answer_of_the_sweep_without_it():
    generator = np.random.default_rng(0)
    angles = generator.uniform(0, 2 * np.pi, 250)
    values = generator.normal(0, 0.2, (250, 5))
    values[:, :2] += np.column_stack([np.cos(angles), np.sin(angles)])
    with_it = jaxpop.fit_mixture(values, sweeps=6000)
    without = jaxpop.fit_mixture(values, moves=[Gibbs(), fitted_jump(5)], sweeps=12_000)
    assert with_it.run.tallies["annealed birth"].accepted.sum() > 200
    errors = np.hypot(with_it.p_k_se, without.p_k_se)
    print(with_it.k_table(), without.k_table(), with_it.seconds, without.seconds)
    assert errors.max() < 0.03 and (np.abs(with_it.p_k - without.p_k) <= 4 * errors + 1e-3).all()
