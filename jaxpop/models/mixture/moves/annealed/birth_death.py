"""A birth or a death made gradually, so that the neighbours can adjust on the way."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core import noise
from jaxpop.core.batching import batch_max
from jaxpop.core.metropolis import Tallies, accept, empty_tally, likelihood_term
from jaxpop.core.model import evaluate, log_joint_prior
from jaxpop.core.state import Block, Chain, Position, Rung, select, take
from jaxpop.errors import InputError
from jaxpop.models.mixture.model import Mixture, require_full_covariances, with_shared
from jaxpop.models.mixture.moves.annealed import dynamics
from jaxpop.models.mixture.moves.annealed.dynamics import Coordinates, HeldFixed
from jaxpop.models.mixture.moves.annealed.learning import learn_templates
from jaxpop.models.mixture.moves.annealed.neighbours import MovingSlots, choose_moving_slots, score
from jaxpop.models.mixture.moves.annealed.proposal import PseudoPrior, Templates, no_templates
from jaxpop.models.mixture.numerics import densities, frames, matrices
from jaxpop.models.mixture.numerics.row_sums import relative_background
from jaxpop.moves.move import ChainMove


@dataclass(frozen=True)
class AnnealedBirthDeath(ChainMove[Mixture]):
    """Draw a template. Remove a component that is like it, or else add one, along
    a `trajectory` of `steps` steps in which `neighbours` other components and Ψ move too.

    A birth to k components has the ratio likelihood^ζ × prior × k × P(the choices back) / P(the
    choices made) × the rate's gamma densities × exp(-Δ kinetic energy) × Jacobian / q(newborn),
    and a death has its inverse (Karagiannis & Andrieu 2013).

    It does nothing until warm-up has found components that come and go.
    """

    steps: int = 30
    neighbours: int = 6
    labels = ("annealed birth", "annealed death")

    def __post_init__(self) -> None:
        for name, value in ("steps", self.steps), ("neighbours", self.neighbours):
            if not isinstance(value, int) or value < 1:
                raise InputError(f"{name} is {value!r}; give a whole number above 0.")

    def validate(self, model: Mixture) -> None:
        require_full_covariances(model, self)

    def initial_tuning(self, model: Mixture, position: Position) -> Templates:
        return jax.tree.map(jnp.asarray, no_templates(model.data.dimension))

    def learn(self, model: Mixture, draws: Position) -> Templates:
        return learn_templates(model, draws)

    def step(
        self, key: Array, chain: Chain, model: Mixture, rung: Rung, tuning: Templates
    ) -> tuple[Chain, Tallies]:
        return lax.cond(
            batch_max(tuning.probability.any()),
            lambda: self._jump(key, chain, model, rung, tuning),
            lambda: (chain, {label: empty_tally() for label in self.labels}),
        )

    def _jump(
        self, key: Array, chain: Chain, model: Mixture, rung: Rung, templates: Templates
    ) -> tuple[Chain, Tallies]:
        template_key, slots_key, rate_key, newborn_key, momentum_key, accept_key = noise.split(
            key, 6
        )
        position, block = chain.position, chain.position.blocks["k"]
        model = model.given(position)
        template = take(templates, noise.choose(template_key, jnp.log(templates.probability)))
        all_rows = rung.inverse_temperature * model.data.count + 1
        count = template.share * all_rows
        pseudo_prior = PseudoPrior(
            template, template.information * count + model.prior.wishart_df, count
        )
        scores = score(model, rung, pseudo_prior, block)
        moving = choose_moving_slots(slots_key, scores, block.k, self.neighbours)
        larger = select(moving.up, block.insert(moving.slots[0], block.get(moving.slots[0])), block)

        # Given this rate, the weights are independent counts of rows, up to scale.
        log_total = densities.log_total_weight(block)
        log_rate = noise.log_gamma(rate_key, all_rows) - log_total
        fixed = _held_fixed(model, rung, pseudo_prior, larger, moving, log_rate)
        start = _start(
            larger, position.shared["psi_root"], moving, log_rate, pseudo_prior.sample(newborn_key)
        )
        normals = noise.normal(momentum_key, start.frames.shape)
        # A frame's first row never moves, so its normals are free for the counts.
        momentum = Coordinates(normals, normals[:-1, 0, 0])
        end, last_momentum = dynamics.trajectory(fixed, start, momentum, moving.up, self.steps)
        proposal = evaluate(model, _arrival(position, larger, moving, log_rate, end))

        new_block = proposal.position.blocks["k"]
        new_scores = score(model, rung, pseudo_prior, new_block)
        both = jax.tree.map(lambda *pair: jnp.stack(pair), proposal.position, position)
        new_log_prior, log_prior = jax.vmap(log_joint_prior, (None, 0))(model, both)
        growth = densities.log_total_weight(new_block) - log_total
        sign = jnp.where(moving.up, 1, -1)
        terms = {
            "likelihood": likelihood_term(
                rung.inverse_temperature, proposal.log_likelihood, chain.log_likelihood
            ),
            "prior": new_log_prior - log_prior,
            "selection": moving.selection_term(scores, new_scores),
            "slot": sign * jnp.log(larger.k),
            "neighbours": moving.neighbours_term(scores, new_scores),
            "rate": all_rows * growth - jnp.exp(log_rate + log_total) * jnp.expm1(growth),
            "pseudo-prior": -sign
            * pseudo_prior.log_density(*take(select(moving.up, start, end), 0)),
            "momentum": sum(
                jnp.sum((first - last) * (first + last)) / 2
                for first, last in zip(momentum, last_momentum, strict=True)
            ),
            "jacobian": dynamics.log_volume(end) - dynamics.log_volume(start),
        }
        possible = templates.probability.any() & (scores.log_choices.max() > -jnp.inf)
        # An overflow says that the steps were too long, not that the model is wrong.
        finite = jnp.isfinite(sum(terms.values()))
        accepted, tally = accept(accept_key, terms, proposed=possible, allowed=finite)
        tallies = {
            self.labels[0]: tally.only_if(moving.up),
            self.labels[1]: tally.only_if(~moving.up),
        }
        return select(accepted, proposal, chain), tallies


def _held_fixed(
    model: Mixture,
    rung: Rung,
    pseudo_prior: PseudoPrior,
    larger: Block,
    moving: MovingSlots,
    log_rate: Array,
) -> HeldFixed:
    precisions = matrices.gram(larger.components["whitener"])
    precision = jnp.where(moving.staying[:, None, None], precisions, 0).sum(axis=0)
    log_background = densities.log_total_density(model.data, larger, moving.staying)
    return HeldFixed(
        model=model,
        inverse_temperature=rung.inverse_temperature,
        pseudo_prior=pseudo_prior,
        real=moving.real,
        log_rate=log_rate,
        background=relative_background(log_background + log_rate, pseudo_prior.log_peak),
        staying=moving.staying.sum(),
        psi_rate=matrices.packed(jnp.pad(model.prior.psi_rate + 2 * precision, (1, 0))),
    )


def _start(
    larger: Block,
    psi_root: Array,
    moving: MovingSlots,
    log_rate: Array,
    newborn: tuple[Array, Array],
) -> Coordinates:
    old = larger.get(moving.slots)
    old_frames = frames.frame_of(
        jnp.pad(old["mean"], ((0, 1), (0, 0))),
        jnp.concatenate([old["whitener"], matrices.reflect(psi_root)[None]]),
    )
    is_newborn = moving.up & (np.arange(len(old_frames)) == 0)
    return Coordinates(
        jnp.where(is_newborn[:, None, None], newborn[0], old_frames),
        jnp.where(is_newborn[:-1], newborn[1], old["log_weight"] + log_rate),
    )


def _arrival(
    position: Position, larger: Block, moving: MovingSlots, log_rate: Array, end: Coordinates
) -> Position:
    means, whiteners = frames.mean_and_whitener(end.frames)
    new = {"log_weight": end.log_counts - log_rate, "mean": means, "whitener": whiteners}
    lanes = (jnp.arange(larger.k_max)[:, None] == moving.slots) & moving.real
    moved = select(lanes.any(axis=1), take(new, jnp.argmax(lanes, axis=1)), larger.components)
    block = Block(larger.k, moved)
    block = select(moving.up, block, block.remove(moving.slots[0]))
    return with_shared(position.with_block("k", block), psi_root=matrices.reflect(whiteners[-1]))
