"""The posterior over sets of predictors, with the coefficients and the variance integrated out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core import noise
from jaxpop.core.model import Model
from jaxpop.core.state import Block, Position
from jaxpop.models.selection.least_squares import Design, Solution, solve
from jaxpop.models.selection.priors import log_model_counts
from jaxpop.models.selection.problem import Problem
from jaxpop.models.selection.subsets import as_position, members, packed


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Selection(Model):
    """One block, "k", whose site "predictor" holds the indices of the predictors that are in.

    The prior over these finitely many states is proper. Under the g-prior, whose intercept and
    variance have improper priors, the likelihood is the Bayes factor against the null model, in
    which those cancel; so the evidence is a Bayes factor against the null model too.
    """

    design: Design
    constant: Array
    log_k_prior: Array  # [k_max + 1]
    log_counts: Array  # [k_max + 1]: of the models of each size

    @classmethod
    def of(
        cls, problem: Problem, log_k_prior: np.ndarray, *, with_constant: bool = True
    ) -> "Selection":
        """Without the constant, which can be 10⁶, float32 resolves sums of the terms finely."""

        def working(values: Any) -> Any:
            return np.asarray(values, jnp.result_type(float))

        numbers = [working(getattr(problem, name)) for name in Design._fields[:-1]]
        return cls(
            design=Design._make([*numbers, np.bool_(problem.has_ridge)]),
            constant=working(problem.constant * with_constant),
            log_k_prior=working(log_k_prior),
            log_counts=working(log_model_counts(len(problem.columns), len(log_k_prior) - 1)),
        )

    @property
    def log_k_priors(self) -> dict[str, Array]:
        return {"k": self.log_k_prior}

    @property
    def predictors(self) -> int:
        return len(self.design.columns)

    def sample_prior(self, key: Array, ks: dict[str, Array]) -> Position:
        k_max = len(self.log_k_prior) - 1
        _, shuffled = lax.top_k(noise.uniform(key, (self.predictors,)), k_max)
        return as_position(packed(shuffled, jnp.arange(k_max) < ks["k"], k_max))

    def log_prior(self, position: Position) -> Array:
        block = position.blocks["k"]
        rising = (jnp.diff(members(block), prepend=-1) > 0) & (members(block) < self.predictors)
        log_count = jnp.take(self.log_counts, block.k, mode="clip")
        return jnp.where((rising | ~block.mask).all(), -log_count, -jnp.inf)

    def log_likelihood(self, position: Position) -> Array:
        return self.terms(self.solve(position.blocks["k"]))

    def solve(self, block: Block) -> Solution:
        return solve(self.design, members(block), block.k)

    def terms(self, solution: Solution) -> Array:
        return jnp.stack([self.constant, solution.log_likelihood])

    def log_prior_odds(self, k: Array) -> Array:
        """Of a model of k + 1 predictors against one of k; 0 where either is ruled out."""
        log_odds = jnp.take(jnp.diff(self.log_k_prior - self.log_counts), k, mode="clip")
        return jnp.where(jnp.isfinite(log_odds), log_odds, 0)

    def default_moves(self, tempered: bool) -> Sequence[Any]:
        from jaxpop.models.selection.moves.add_delete_swap import AddDelete, SwapPredictors
        from jaxpop.models.selection.moves.crossover import InclusionCrossover

        return [AddDelete(times=6), SwapPredictors(times=2), *[InclusionCrossover()] * tempered]
