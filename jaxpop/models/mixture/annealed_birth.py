"""A birth or a death made gradually, so that the neighbours can adjust on the way."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core import noise
from jaxpop.core.batching import batch_max
from jaxpop.core.metropolis import Tallies, accept, empty_tally, likelihood_term
from jaxpop.core.model import evaluate, k_range, log_joint_prior
from jaxpop.core.state import Block, Chain, Position, Rung, select, take
from jaxpop.errors import InputError
from jaxpop.models.mixture import densities, frames, matrices, passage
from jaxpop.models.mixture.catalogue import (
    Anchor,
    Catalogue,
    compare,
    empty_catalogue,
    mismatch,
)
from jaxpop.models.mixture.cataloguing import catalogue_from
from jaxpop.models.mixture.model import Mixture
from jaxpop.models.mixture.passage import Movers, Setting
from jaxpop.models.mixture.row_sums import relative_background
from jaxpop.moves.move import ChainMove

_DEATH_SHARPNESS = 4
_NEIGHBOUR_SHARPNESS = 0.6


class _Scores(NamedTuple):
    log_choices: Array  # [k_max + 1]: the probability of each slot's death and, last, of a birth
    nearness: Array  # [k_max]: how readily each component would take over the entry's rows


@dataclass(frozen=True)
class AnnealedBirthDeath(ChainMove[Mixture]):
    """Draw an entry of the catalogue. Remove a component that is like it, or else add one, along
    a `passage` of `steps` steps in which `neighbours` other components and Ψ move too.

    It does nothing until warm-up has found components that come and go.
    """

    steps: int = 30
    neighbours: int = 6
    labels = ("annealed birth", "annealed death")

    def __post_init__(self) -> None:
        for name, value in ("steps", self.steps), ("neighbours", self.neighbours):
            if not isinstance(value, int) or value < 1:
                raise InputError(f"{name} is {value!r}; give a whole number above 0.")

    def initial_tuning(self, model: Mixture, position: Position) -> Catalogue:
        return jax.tree.map(jnp.asarray, empty_catalogue(model.data.dimension))

    def learn(self, model: Mixture, draws: Position) -> Catalogue:
        return catalogue_from(model, draws)

    def step(
        self, key: Array, chain: Chain, model: Mixture, rung: Rung, tuning: Catalogue
    ) -> tuple[Chain, Tallies]:
        return lax.cond(
            batch_max(tuning.probability.any()),
            lambda: self._jump(key, chain, model, rung, tuning),
            lambda: (chain, {label: empty_tally() for label in self.labels}),
        )

    def _jump(
        self, key: Array, chain: Chain, model: Mixture, rung: Rung, catalogue: Catalogue
    ) -> tuple[Chain, Tallies]:
        keys = iter(noise.split(key, 9))
        position, block = chain.position, chain.position.blocks["k"]
        entry = take(catalogue, noise.choose(next(keys), jnp.log(catalogue.probability)))
        all_rows = rung.inverse_temperature * model.data.rows + 1
        count = entry.share * all_rows
        anchor = Anchor(entry, entry.information * count + model.prior.wishart_df, count)

        scores = _scores(model, rung, anchor, block)
        choice = noise.choose(next(keys), scores.log_choices)
        up = choice == block.k_max
        slot = jnp.where(up, noise.below(next(keys), block.k + 1), choice)

        # Given this rate, the weights are independent counts of rows, up to scale.
        log_total = densities.log_total_weight(block)
        log_rate = noise.log_gamma(next(keys), all_rows) - log_total
        newborn_frame, log_count = anchor.sample(next(keys))

        # From here on, slots are those of the larger of the two states.
        slots = jnp.arange(block.k_max)
        larger = select(up, block.insert(slot, block.get(slot)), block)
        nearness = take(scores.nearness, slots - (up & (slots > slot)))
        others = larger.mask & (slots != slot)
        neighbours, real, moving, bar = self._neighbours(next(keys), nearness, others)
        movers, real = jnp.append(slot, neighbours), jnp.append(True, real)

        old = larger.get(movers)
        psi_whitener = matrices.reflect(position.shared["psi_root"])
        old_frames = frames.frame_of(
            jnp.pad(old["mean"], ((0, 1), (0, 0))),
            jnp.concatenate([old["whitener"], psi_whitener[None]]),
        )
        is_newborn = up & (np.arange(len(old_frames)) == 0)
        start = Movers(
            jnp.where(is_newborn[:, None, None], newborn_frame, old_frames),
            jnp.where(is_newborn[:-1], log_count, old["log_weight"] + log_rate),
        )
        staying = others & ~moving
        precisions = matrices.gram(larger.components["whitener"])
        precision = jnp.where(staying[:, None, None], precisions, 0).sum(axis=0)
        log_background = densities.log_total_density(model.data, larger, staying)
        setting = Setting(
            model=model,
            inverse_temperature=rung.inverse_temperature,
            anchor=anchor,
            real=real,
            log_rate=log_rate,
            background=relative_background(log_background + log_rate, anchor.log_peak),
            staying=staying.sum(),
            psi_rate=matrices.packed(jnp.pad(model.prior.psi_rate + 2 * precision, (1, 0))),
        )
        normals = noise.normal(next(keys), start.frames.shape)
        momentum = Movers(normals, normals[:-1, 0, 0])
        end, last_momentum = passage.passage(setting, start, momentum, up, self.steps)

        means, whiteners = frames.mean_and_whitener(end.frames)
        new = {"log_weight": end.log_counts - log_rate, "mean": means, "whitener": whiteners}
        lanes = jnp.argmax((slots[:, None] == movers) & real, axis=1)
        moved = Block(
            larger.k, select(moving | (slots == slot), take(new, lanes), larger.components)
        )
        new_block = select(up, moved, moved.remove(slot))
        proposal = evaluate(
            model, Position({"k": new_block}, {"psi_root": matrices.reflect(whiteners[-1])})
        )

        new_scores = _scores(model, rung, anchor, new_block)
        new_nearness = take(new_scores.nearness, slots - (~up & (slots > slot)))
        reverse_choice = jnp.where(up, slot, block.k_max)
        both = jax.tree.map(lambda *pair: jnp.stack(pair), proposal.position, position)
        new_log_prior, log_prior = jax.vmap(log_joint_prior, (None, 0))(model, both)
        growth = densities.log_total_weight(new_block) - log_total
        outside = take(select(up, start, end), 0)
        sign = jnp.where(up, 1, -1)
        terms = {
            "likelihood": likelihood_term(
                rung.inverse_temperature, proposal.log_likelihood, chain.log_likelihood
            ),
            "prior": new_log_prior - log_prior,
            "selection": new_scores.log_choices[reverse_choice] - scores.log_choices[choice],
            "slot": sign * jnp.log(larger.k),
            "neighbours": jnp.sum(
                jax.nn.log_sigmoid(new_nearness - bar) - jax.nn.log_sigmoid(nearness - bar),
                where=moving,
            ),
            "rate": all_rows * growth - jnp.exp(log_rate + log_total) * jnp.expm1(growth),
            "anchor": -sign * anchor.log_density(*outside),
            "momentum": sum(
                jnp.sum((first - last) * (first + last)) / 2
                for first, last in zip(momentum, last_momentum, strict=True)
            ),
            "jacobian": passage.log_volume(end) - passage.log_volume(start),
        }
        # A passage that overflows says that its steps were too long, not that the model is wrong.
        accepted, tally = accept(
            next(keys),
            terms,
            proposed=catalogue.probability.any() & (scores.log_choices[choice] > -jnp.inf),
            allowed=jnp.isfinite(sum(terms.values())),
        )
        tallies = {self.labels[0]: tally.only_if(up), self.labels[1]: tally.only_if(~up)}
        return select(accepted, proposal, chain), tallies

    def _neighbours(
        self, key: Array, nearness: Array, others: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The nearest of `others` after logistic noise: their slots, which of those are real, a
        mask of them, and the bar that they cleared, which is the best score left out.

        The components left out do not move, so the chance of the same choice and bar changes
        only by each neighbour's chance of clearing it.
        """
        uniforms = noise.uniform(key, nearness.shape)
        noisy = jnp.where(others, nearness + jnp.log(uniforms / (1 - uniforms)), -jnp.inf)
        slots = jnp.arange(len(noisy))
        ties = (noisy[None, :] == noisy[:, None]) & (slots[None, :] < slots[:, None])
        ranks = jnp.sum((noisy[None, :] > noisy[:, None]) | ties, axis=1)
        moving = others & (ranks < self.neighbours)
        places = moving & (ranks == np.arange(self.neighbours)[:, None])
        bar = jnp.where(moving, -jnp.inf, noisy).max()
        return jnp.argmax(places, axis=1), places.any(axis=1), moving, bar


def _scores(model: Mixture, rung: Rung, anchor: Anchor, block: Block) -> _Scores:
    components, dimension = block.components, model.data.dimension
    distances, divergences = compare(
        anchor.entry, frames.frame_of(components["mean"], components["whitener"])
    )
    unlike = mismatch(divergences, anchor.mean_count + model.prior.wishart_df, dimension)
    deaths = -_DEATH_SHARPNESS * jnp.log(jnp.maximum(unlike, 1) / anchor.entry.reach)
    low, high = k_range(model, rung, "k")
    possible = jnp.append(block.mask & (block.k > low), block.k < high)
    # Heavy tails for any family: a neighbour's own movement then changes its score little.
    nearness = densities.log_peaks(components) - (dimension + 4) / 2 * jnp.log(4 + distances)
    return _Scores(
        jax.nn.log_softmax(jnp.append(deaths, 0), where=possible), _NEIGHBOUR_SHARPNESS * nearness
    )
