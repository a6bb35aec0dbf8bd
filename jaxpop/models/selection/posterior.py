"""The posterior over sets of candidates, with the coefficients and the variance integrated out."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core import noise
from jaxpop.core.model import Model
from jaxpop.core.state import Block, Position, Sites
from jaxpop.models.selection.candidates import Candidates
from jaxpop.models.selection.numerics.least_squares import Design, Solution, solve
from jaxpop.models.selection.numerics.penalised import Problem
from jaxpop.models.selection.subsets import SITE, as_position, members, outsiders, packed


class Grouping(NamedTuple):
    """Where some predictors are always in, or go in together."""

    owners: Array  # [p], as in `Candidates`
    candidates: Array  # [candidates]: 0, 1, ...
    slots: Array  # [the most predictors in a model]: 0, 1, ...


class Odds(NamedTuple):
    """Where the candidates differ in prior probability."""

    log_odds: Array  # [candidates]
    chances: Array  # [candidates, k_max + 1], from `Candidates.chances`


@dataclass(frozen=True)
class SubsetPosterior(Model):
    """One block, "k", whose site "predictor" holds the indices of the candidates that are in.

    The prior over these finitely many states is proper. Under the g-prior, whose intercept and
    variance have improper priors, the likelihood is the Bayes factor against the null model, in
    which those cancel; so the evidence is a Bayes factor against the null model too.
    """

    design: Design
    constant: Array
    log_k_prior: Array  # [k_max + 1]
    log_totals: Array  # [k_max + 1], from `Candidates.log_totals`
    # None keeps their cost out of a plain selection's program.
    grouping: Grouping | None = None
    odds: Odds | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        candidates: Candidates,
        log_k_prior: np.ndarray,
        *,
        with_constant: bool = True,
    ) -> Self:
        """Without the constant, which can be 10⁶, float32 resolves sums of the terms finely."""

        def working(values: Any) -> Any:
            return np.asarray(values, jnp.result_type(float))

        k_max, grouping, odds = len(log_k_prior) - 1, None, None
        if not candidates.are_the_predictors:
            ranges = range(candidates.count), range(candidates.most_predictors(k_max))
            grouping = Grouping._make(np.array(v, np.int32) for v in (candidates.owners, *ranges))
        if candidates.log_odds is not None:
            odds = Odds(working(candidates.log_odds), working(candidates.chances(k_max)))
        numbers = [working(getattr(problem, name)) for name in Design._fields[:-1]]
        return cls(
            design=Design._make([*numbers, np.bool_(problem.has_ridge)]),
            constant=working(problem.constant * with_constant),
            log_k_prior=working(log_k_prior),
            log_totals=working(candidates.log_totals(k_max)),
            grouping=grouping,
            odds=odds,
        )

    @property
    def log_k_priors(self) -> dict[str, Array]:
        return {"k": self.log_k_prior}

    @property
    def has_free_coordinates(self) -> bool:
        return False

    @property
    def candidates(self) -> int:
        return len(self.design.columns if self.grouping is None else self.grouping.candidates)

    def sample_prior(self, key: Array, ks: dict[str, Array]) -> Position:
        k_max, uniforms = len(self.log_k_prior) - 1, noise.uniform(key, (self.candidates,))
        if self.odds is None:
            _, shuffled = lax.top_k(uniforms, k_max)
            return as_position(packed(shuffled, jnp.arange(k_max) < ks["k"], k_max))

        def decide(wanted: Array, candidate: tuple[Array, Array]) -> tuple[Array, Array]:
            chances, uniform = candidate
            inside = uniform < chances[wanted]
            return wanted - inside, inside

        _, inside = lax.scan(decide, jnp.int32(ks["k"]), (self.odds.chances, uniforms))
        return as_position(packed(jnp.arange(self.candidates), inside, k_max))

    def log_prior(self, position: Position) -> Array:
        block = position.blocks["k"]
        rising = (jnp.diff(members(block), prepend=-1) > 0) & (members(block) < self.candidates)
        log_odds = jnp.where(block.mask, self.log_odds_of(members(block)), 0).sum()
        log_total = jnp.take(self.log_totals, block.k, mode="clip")
        return jnp.where((rising | ~block.mask).all(), log_odds - log_total, -jnp.inf)

    def log_likelihood(self, position: Position) -> Array:
        return self.terms(self.solve(position.blocks["k"]))

    def sample_component(self, key: Array, position: Position, block: str) -> Sites:
        """Any candidate. The prior rejects one that is in already, or is put out of order."""
        return {SITE: noise.below(key, jnp.int32(self.candidates))}

    def component_log_density(self, component: Sites, position: Position, block: str) -> Array:
        return -jnp.log(float(self.candidates))

    def predictors_of(self, block: Block) -> tuple[Array, Array]:
        """The indices of a model's predictors, padded, and their number."""
        if self.grouping is None:
            return members(block), block.k
        inside = jnp.append(~outsiders(block, self.candidates), True)[self.grouping.owners]
        return jnp.flatnonzero(inside, size=len(self.grouping.slots)), inside.sum(dtype=jnp.int32)

    def solve(self, block: Block) -> Solution:
        return solve(self.design, *self.predictors_of(block))

    def terms(self, solution: Solution) -> Array:
        return jnp.stack([self.constant, solution.log_likelihood])

    def log_odds_of(self, candidates: Array) -> Array:
        """Each one's own factor in the prior."""
        if self.odds is None:
            return jnp.zeros(candidates.shape)
        return jnp.take(self.odds.log_odds, candidates, mode="clip")

    def log_prior_odds(self, k: Array, newcomers: Array) -> Array:
        """Of adding each newcomer to a set of k. A size that is ruled out adds nothing to it."""
        by_size = jnp.take(jnp.diff(self.log_k_prior - self.log_totals), k, mode="clip")
        return jnp.where(jnp.isfinite(by_size), by_size, 0) + self.log_odds_of(newcomers)
