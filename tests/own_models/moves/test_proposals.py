"""Each kind of proposal alone, with arbitrary shapes, on tempered and constrained chains."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxpop
from jaxpop.core.metropolis import Tally
from jaxpop.core.model import evaluate
from jaxpop.moves.guided.kinds import kinds_of
from jaxpop.moves.guided.proposals.protocol import pick_weighted
from jaxpop.moves.guided.reweighted import Reweighted
from jaxpop.moves.guided.scales import first_scales
from jaxpop.moves.guided.shapes import (
    WHOLE_NORMALS,
    Clusters,
    Joint,
    Modes,
    Normals,
    ProposalShapes,
    WholeStates,
)
from jaxpop.moves.guided.turn import take_turn
from jaxpop.moves.move import ChainMove
from jaxpop.population import flat_chain
from jaxpop.population.state import PopulationMove
from jaxpop.structure.discovery import discover
from jaxpop.testing.targets import draw_targets
from tests.support.invariance import Bench
from tests.support.toy import toy

STEPS = 6


def waves(observed):
    """Additive, with a free, a bounded and a periodic number. Its prior tells slots apart."""
    gain = numpyro.sample("gain", dist.Uniform(0.3, 2.0))
    offset = numpyro.sample("offset", dist.Uniform(-0.6, 0.6))
    with jaxpop.components("k", 3, [2, 3, 3, 2]) as mask:
        level = numpyro.sample("level", dist.Normal(0.3 * np.arange(3), 0.5 + 0.1 * mask.sum()))
        phase = numpyro.sample("phase", dist.Uniform(0.0, 2 * np.pi))
        size = numpyro.sample("size", dist.Uniform(0.2, 1.5))
    each = level[:, None] + gain * size[:, None] * jnp.cos(phase[:, None] + np.arange(2.0))
    total = jnp.where(mask[:, None], each, 0).sum(axis=0) / (0.7 + 0.15 * mask.sum())
    numpyro.sample("observed", dist.Normal(offset + total, 0.9), obs=observed)


@jax.tree_util.register_pytree_node_class
class WithKind(Reweighted):
    """Carries the kind to try as a traced value, so that all kinds share one program."""

    def __init__(self, model, kind):
        super().__init__(model, None)
        self.kind = kind

    def tree_flatten(self):
        return (self._model, self.kind), None

    @classmethod
    def tree_unflatten(cls, _, children):
        return cls(*children)


def arbitrary_whole_states(rng):
    """Of two shared numbers and three for each component, roughly as wide as the prior."""
    weights = np.zeros((4, WHOLE_NORMALS))
    weights[:, :2] = [[1, 0], [6, 3], [1, 2], [2, 0]]
    means, factors = np.zeros((*weights.shape, 11)), np.tile(np.eye(11), (*weights.shape, 1, 1))
    for k, index in np.argwhere(weights):
        live, widths = 2 + 3 * k, np.array([1.7, 1.7, *[0.6, 1.7, 1.7] * 3])
        means[k, index, :live] = (0.3 * widths * rng.normal(size=11))[:live]
        means[k, index, 2:live:3] += 0.3 * np.arange(k)
        shape = np.eye(11) * rng.uniform(0.8, 1.1) + np.tril(rng.normal(0, 0.08, (11, 11)), -1)
        factors[k, index, :live, :live] = (widths[:, None] * shape)[:live, :live]
    return WholeStates(Normals.of(means, factors), jnp.log(weights), 0)


def arbitrary_shapes(layout):
    rng, joint = np.random.default_rng(0), Joint.of(layout)

    def normals(coordinates, live_sizes):
        means, factors = [], []
        for live in live_sizes:
            widths = np.where(coordinates.bounded, 0.27, 0.6) * rng.uniform(0.6, 1.2)
            factor = widths[:, None] * np.tril(rng.normal(0, 0.15, (coordinates.size,) * 2), -1)
            # Before anything is learnt, slots that are not live have the prior's widths.
            factors.append(0.3 * np.eye(coordinates.size))
            factors[-1][:live, :live] = (factor + np.diag(widths))[:live, :live]
            means.append(0.5 + 0.5 * widths * rng.normal(size=coordinates.size))
        return Normals.of(np.array(means), np.array(factors))

    births = rng.dirichlet(np.ones(4), 3)
    clusters = Clusters(
        normals(layout.blocks[0].coordinates, [3] * 4),
        np.log(births[0]),
        np.log(births),
        births.cumsum(axis=1),
        rng.normal(0, 1.5, (3, 4)),
    )
    sizes = np.repeat(list(map(joint.live_size, range(4))), joint.modes)
    by_mode = jax.tree.map(
        lambda leaf: leaf.reshape(4, joint.modes, *leaf.shape[1:]),
        normals(joint.coordinates, sizes),
    )
    log_weights = np.full((4, joint.modes), -np.inf)
    log_weights[:, :3] = np.log(rng.dirichlet(np.full(3, 2), 4))
    shapes = ProposalShapes(
        clusters={"k": clusters},
        joint=Modes(by_mode, log_weights),
        shared_means=np.array([[0.5, 0], [0.0, 0.1], [-0.3, 0], [0.2, -0.1]]),
        shared_scales=np.array([[1.0, 1], [1.6, 1.1], [0.9, 1], [1.5, 0.9]]),
        gaps={"k": np.array([[-0.2, 0.05, -0.1], [0.3, 0.1, 0.15]])},
        response=np.array([[-0.3, -0.15]]),
        patterns=np.zeros(0),
        rates=np.zeros(0),
        resums=False,
        whole=arbitrary_whole_states(rng),
    )
    return jax.tree.map(jnp.asarray, shapes)


@dataclass(frozen=True)
class Turn(ChainMove):
    layout: object
    labels = ("turn",)

    def step(self, key, chain, model, rung, tuning):
        scales = first_scales(model, self.layout)
        scales = scales._replace(log_lengths={"k": jnp.log(jnp.array([0.3, 0.08, 0.3]))})
        shapes, pattern = arbitrary_shapes(self.layout), jnp.full(STEPS, model.kind)
        chain, steps, _ = take_turn(key, chain, model, self.layout, rung, shapes, scales, pattern)
        return chain, {
            "turn": Tally(steps.proposed.sum(), steps.accepted.sum(), steps.invalid.sum())
        }


@pytest.fixture(scope="module")
def trial():
    model = jaxpop.from_numpyro(waves, np.array([1.8, -0.3]))
    layout = discover(model)
    (block,) = layout.blocks
    assert block.additive and not block.exchangeable and layout.baseline == (1,)
    assert block.coordinates.bounded == (False, True, True)
    assert block.coordinates.periodic == (False, True, False)
    bench = Bench(model, jaxpop.Ladder([1], constrained=[(1, 3, 0.4)]), replicates=20_000)
    return bench.trial(Turn(layout), steps=1)


JUMP = ["likelihood", "prior", "direction", "proposal"]
TERMS = {
    "walk": ["likelihood", "prior", "jacobian", "baseline"],
    "shared walk": ["likelihood", "prior", "jacobian"],
    "local walk": ["likelihood", "prior", "proposal", "jacobian", "baseline"],
    "joint walk": ["likelihood", "prior", "selection", "proposal", "jacobian"],
    "replacement": ["likelihood", "prior", "selection", "proposal", "jacobian", "baseline"],
    "pair walk": ["likelihood", "prior", "selection", "proposal", "jacobian"],
    "birth": JUMP,
    "learnt birth": [*JUMP, "selection", "jacobian", "baseline"],
    "birth with shared sites": [*JUMP, "selection", "jacobian"],
    "joint birth": [*JUMP, "selection", "jacobian"],
    "split": [*JUMP, "selection", "jacobian"],
}


@pytest.mark.slow
@pytest.mark.reference
def test_every_kind_is_tested(trial):
    assert sorted(kind.labels[0] for kind in kinds_of(trial.moves.layout)) == sorted(TERMS)


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.slow
@pytest.mark.reference
def test_the_kind_is_invariant_and_needs_each_term(trial, name):
    # A pair is picked unevenly only at k = 3, so that term's absence takes longer to show.
    model, trial.steps = trial.bench.model, {"pair walk": 10, "split": 12}.get(name, 1)
    index = [kind.labels[0] for kind in kinds_of(trial.moves.layout)].index(name)
    comparison, tallies = trial.run(model=WithKind(model, np.int32(index)))
    assert comparison.passed, comparison.worst
    assert tallies["turn"].accepted.sum() > 0.02 * tallies["turn"].proposed.sum()
    assert not tallies["turn"].invalid.any()
    # The running sums must end where the model itself does.
    afresh = jax.jit(jax.vmap(evaluate, (None, 0)))(
        model, jax.tree.map(lambda leaf: leaf[:, 0], trial.after.position)
    )
    np.testing.assert_allclose(trial.after.log_likelihood[:, 0], afresh.log_likelihood, atol=1e-4)
    steps = trial.steps
    for term in TERMS[name]:
        trial.steps = steps if term == "selection" else min(steps, 2)
        broken, _ = trial.run(without=term, model=WithKind(model, np.int32(index)))
        assert not broken.passed, f"dropping {term!r} went unnoticed: {broken.worst}"


@pytest.fixture(scope="module")
def whole_trial(trial):
    """As if the slots were alike and each likelihood costly. The ratio must hold regardless."""
    layout = trial.moves.layout
    block = replace(layout.blocks[0], exchangeable=True, additive=False)
    return trial.bench.trial(Turn(replace(layout, blocks=(block,), costly=True, baseline=())), 3)


@pytest.mark.parametrize(
    ("name", "terms"),
    [("whole walk", ["likelihood", "prior", "proposal"]), ("whole jump", [*JUMP, "selection"])],
)
@pytest.mark.slow
@pytest.mark.reference
def test_whole_states_are_invariant_and_need_each_term(whole_trial, name, terms):
    index = [kind.labels[0] for kind in kinds_of(whole_trial.moves.layout)].index(name)
    model = WithKind(whole_trial.bench.model, np.int32(index))
    comparison, tallies = whole_trial.run(model=model)
    assert comparison.passed, comparison.worst
    assert tallies["turn"].accepted.sum() > 0.02 * tallies["turn"].proposed.sum()
    for term in terms:
        broken, _ = whole_trial.run(without=term, model=model)
        assert not broken.passed, f"dropping {term!r} went unnoticed: {broken.worst}"


def test_weighted_picks_follow_their_weights_and_skip_the_empty():
    weights = jnp.array([0.0, 3, 1e-3, 0, 1, 0, 0])
    uniforms = (jnp.arange(40_010) + 0.5) / 40_010
    picks = jax.vmap(pick_weighted, (0, None, None))(uniforms, weights, 5)
    np.testing.assert_allclose(np.bincount(picks, minlength=7), 1e4 * weights, atol=1)


def test_the_nearest_cluster_is_the_one_with_the_highest_score():
    rng = np.random.default_rng(0)
    normals = Normals(None, None, None, rng.normal(0, 5, 512))
    clusters = Clusters(normals, rng.normal(size=512), None, None, None)
    squares = rng.exponential(size=(200, 512)) * 10 ** rng.uniform(0, 6, (200, 1))
    squares[:, ::7] = np.inf
    scores = clusters.log_shares + normals.log_heights - squares / 2
    found = scores[np.arange(200), jax.vmap(clusters.nearest)(squares)]
    np.testing.assert_allclose(found, scores.max(axis=1), 2**-13, 1e-5)


def test_the_swap_with_the_flat_chain():
    plain, flat = toy(k_prior=(6, 3, 2, 1, 1)), toy(k_prior=(1, 1, 2, 4, 6))
    drawn = [
        draw_targets(m, jaxpop.Ladder([1]), jax.random.key(i), 10_000)
        for i, m in enumerate((plain, flat))
    ]
    tables = jnp.stack([plain.log_k_prior, flat.log_k_prior])

    @dataclass(frozen=True)
    class Swap(PopulationMove):
        labels = ("swap",)

        def step(self, key, state, model):
            chains, tally = flat_chain.exchange(key, state.chains, "k", tables, True)
            return state._replace(chains=chains), {"swap": tally.only_if(np.arange(2) == 0)}

    bench = Bench(plain, jaxpop.Ladder([1, 1]))
    bench.chains = jax.tree.map(
        lambda *leaves: np.concatenate(leaves, 1), *(d.chains for d in drawn)
    )
    bench.weights = drawn[0].weights * drawn[1].weights
    bench.check(Swap(), ["prior", "weights"], steps=1)
