"""Moves and shortcuts that save work, and the rules by which a sweep grows."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxpop
from jaxpop.core.model import evaluate
from jaxpop.core.state import take
from jaxpop.moves.guided.held import HoldingSums
from jaxpop.moves.guided.kinds import extras_of, kinds_of, labels_of
from jaxpop.moves.guided.one_chain import first_shapes
from jaxpop.moves.guided.repertoire import repertoire_of
from jaxpop.moves.guided.scales import first_scales
from jaxpop.moves.guided.turn import take_turn
from jaxpop.moves.linear.surrogate import Coefficients
from jaxpop.moves.several_births import SeveralBirths
from jaxpop.population.paper_moves import Candidate
from jaxpop.population.state import Round
from jaxpop.running.warmup import effort, stages
from jaxpop.structure.coordinates import Coordinates
from jaxpop.structure.discovery import discover
from jaxpop.structure.layout import BlockLayout, Layout
from tests.support.invariance import Bench


def ordered_crowd(observed):
    with jaxpop.components("k", 7, np.arange(8.0, 0, -1)) as mask:
        size = numpyro.sample("size", dist.Normal(0.1 * np.arange(7), 1.0))
    numpyro.sample("y", dist.Normal(jnp.where(mask, size, 0).sum(), 1.5), obs=observed)


@dataclass(frozen=True)
class OffCentre(SeveralBirths):
    def initial_tuning(self, model, position):
        tuning = super().initial_tuning(model, position)
        return tuning._replace(means=tuning.means + 0.4, log_most=jnp.log(3.0))


def test_several_births_and_deaths():
    model = jaxpop.from_numpyro(ordered_crowd, np.array(3.0))
    bench = Bench(model, jaxpop.Ladder([1], constrained=[(1, 5, 0.4)]))
    bench.check(OffCentre(), ["likelihood", "prior", "proposal"])


def missed(found):
    """Each of the components was missed, with a chance that those found tell of."""
    chance = numpyro.sample("chance", dist.Beta(found + 1.0, found + 1.0))
    with jaxpop.components("k", 120) as mask:
        numpyro.sample("mark", dist.Normal(0.0, 1.0))
    numpyro.factor("missed", mask.sum() * jnp.log1p(-chance / 8))


@pytest.mark.slow
@pytest.mark.reference
def test_a_crowds_flat_chain_keeps_away_from_the_cold_chain():
    fit = jaxpop.sample(jaxpop.from_numpyro(missed, 5), warmup=100, sweeps=300, ladder=[1])
    assert not fit.run.tallies["swap with the flat chain"].proposed.any()
    chances, ks = np.linspace(0, 1, 401)[:, None], np.arange(121)
    exact = ((chances * (1 - chances)) ** 5 * (1 - chances / 8) ** ks).sum(axis=0)
    means = fit.run.ks["k"][:, :, 0].mean(axis=1)
    assert abs(means.mean() - ks @ exact / exact.sum()) < 4 * means.std() / np.sqrt(len(means))


def in_correlated_noise(t, y):
    offset = numpyro.sample("offset", dist.Normal(0.0, 1.0))
    length = numpyro.sample("length", dist.Uniform(0.5, 3.0))
    with jaxpop.components("k", 2) as mask:
        f = numpyro.sample("f", dist.Uniform(0.1, 1.0))
    mean = offset + jnp.where(mask[:, None], 0.2 * jnp.sin(f[:, None] * t), 0).sum(axis=0)
    covariance = jnp.exp(-(((t[:, None] - t) / length) ** 2)) + jnp.eye(len(t))
    numpyro.sample("y", dist.MultivariateNormal(mean, covariance), obs=y)


@pytest.mark.slow
@pytest.mark.reference
def test_a_components_move_factorises_nothing():
    t = np.arange(90.0)
    model = jaxpop.from_numpyro(in_correlated_noise, t, np.random.default_rng(0).normal(size=90))
    layout, key = discover(model), jax.random.key(0)
    position = model.sample_prior(key, {"k": jnp.int32(1)})
    sums = HoldingSums(model, position, layout)
    assert layout.baseline and sums.cost_of_shared > 2
    given = sums.totals(position), position
    assert "cholesky" in str(jax.make_jaxpr(sums.log_likelihood)(*given))
    spared = str(jax.make_jaxpr(sums.log_likelihood)(*given, sums.held(position)))
    assert "cholesky" not in spared and "triangular_solve" not in spared

    present = np.array([kind.cost == 1 for kind in kinds_of(layout)])
    rung = take(jax.tree.map(jnp.asarray, jaxpop.Ladder([1]).rungs()), 0)

    @jax.jit
    @jax.vmap
    def turn(key):
        tuning = first_shapes(model, layout, position), first_scales(model, layout)
        pattern = jnp.tile(np.flatnonzero(present), 6)
        start = evaluate(model, position)
        chain = take_turn(key, start, model, layout, rung, *tuning, pattern, present)[0]
        return chain, evaluate(model, chain.position)

    chains, afresh = turn(jax.random.split(key, 8))
    assert np.ptp(chains.position.shared["length"]) > 0.1
    np.testing.assert_allclose(chains.log_likelihood, afresh.log_likelihood, atol=1e-3)


def summaries(apart, sweeps=64):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(16, sweeps, 2))
    values[..., 1] += apart * rng.normal(size=(16, 1))
    return values


@pytest.mark.parametrize(
    ("apart", "sweeps", "helped"), [(0, 600, False), (3, 100, False), (3, 600, True)]
)
def test_a_sweep_grows_only_if_populations_stay_apart(apart, sweeps, helped):
    finished = Round(sweeps, 2 * sweeps, False, np.zeros(1), 0, None, {})
    assert stages.needs_help(summaries(apart), finished) == helped


def test_a_move_earns_by_the_slowest_summary_for_its_cost():
    candidates = [Candidate("", None, cost) for cost in (2, 2, 8, 2)]
    trials = np.array([[100, 0, 300], [100, 900, 0], [100, 0, 300], [100, 0, 10]])
    periods = stages.earned_periods(candidates, trials, np.ones(2), summaries(3))
    assert periods.tolist() == [1, 0, 4, 0]


@pytest.mark.parametrize(
    ("k_max", "accepted", "crowd"), [(300, 600, True), (300, 50, False), (9, 600, False)]
)
def test_only_a_wide_block_that_takes_prior_draws_readily_goes_unsearched(k_max, accepted, crowd):
    block = BlockLayout("k", k_max, Coordinates.unbounded({"size": ()}))
    layout = Layout((block,), Coordinates.unbounded({}))
    tallies = [[1000, accepted * (label == "birth"), 0] for label in labels_of(layout)]
    assert effort.is_a_crowd(layout, block, np.array(tallies)) == crowd


def with_effects(y, mixing):
    scale = numpyro.sample("scale", dist.HalfNormal(1.0))
    effect = numpyro.sample("effect", dist.LogNormal(0.0, scale).expand([len(y)]))
    numpyro.sample("y", dist.Poisson(effect + jnp.roll(effect, 1) if mixing else effect), obs=y)


@pytest.mark.parametrize("mixing", [False, True])
def test_a_plate_has_its_own_walk_only_if_its_numbers_share_no_term(mixing):
    layout = discover(jaxpop.from_numpyro(with_effects, np.arange(9), mixing))
    for linear in None, Coefficients((), ()):
        labels = repertoire_of(layout, (), linear, False).present_labels(layout)
        assert ("plate walk of effect" in labels) != mixing
    assert len(layout.outside_plates) == (10 if mixing else 1)


def products(observed):
    """Slot j explains row j, by products whose two factors trade off along a hyperbola."""
    with jaxpop.components("k", len(observed)) as mask:
        factors = numpyro.sample("factors", dist.Normal(0.0, 1.0).expand([2, 2]).to_event(2))
    means = jnp.where(mask[:, None], factors.prod(axis=-1), 0)
    numpyro.sample("y", dist.Normal(means, 0.3), obs=observed)


def test_an_ordered_block_has_gradients_if_it_is_large_and_as_far_as_its_normals_miss():
    rows = np.linspace(-1, 1, 8).reshape(4, 2)
    small, large = (discover(jaxpop.from_numpyro(products, rows[:n])) for n in (2, 4))
    assert "hamiltonian" not in labels_of(small)
    place = [extra.move.labels for extra in extras_of(large)].index(("hamiltonian",))

    def rate(joint_walks_accepted):
        accepted = {"joint walk": joint_walks_accepted}
        tallies = [[[1000, accepted.get(label, 300), 0] for label in labels_of(large)]]
        return effort.shares_of_a_turn(large, np.array(tallies))[1][place]

    assert rate(100) > 4 * rate(900)
