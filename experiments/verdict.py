"""Does the verdict ever call a wrong answer converged?

python -m experiments.verdict [--seeds 20] [--populations 8 256] [--sweeps 4000] [--targets ...]

Each target has two modes of known mass, and single chains that cross between them seldom or never.
A run is judged at every length at which one of no set length would be, on the draws that it would
have kept. Its error is the largest in p(k) and in the mass of a mode.
"""

import argparse
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm
from scipy.special import expit

import jaxpop
from jaxpop.core import noise
from jaxpop.core.metropolis import accept, likelihood_term
from jaxpop.core.model import evaluate
from jaxpop.core.state import Block, Position, select
from jaxpop.moves.move import ChainMove, adapt_log_scale
from jaxpop.results import verdict

K_MAX, WRONG, FLAT = 3, 0.05, 1e3
KEPT_DRAWS, FIRST_CHECK, CHECK_GROWTH = 4000, 1000, 1.25


class Mode(NamedTuple):
    """A term of the likelihood: a bell in the shared t, times one in each component's x."""

    t: float = 0.0
    t_width: float = FLAT
    x: float = 0.0
    x_width: float = FLAT
    log_heights: tuple = (0.0,) * (K_MAX + 1)  # by k


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TwoModes(jaxpop.Model):
    """t and each x are N(centre, 1), and k is uniform on 1..3. All targets share one program."""

    modes: Mode  # arrays [2, ...]
    centre: jax.Array
    start: jax.Array  # chains start this far along t from a draw of the prior

    @property
    def log_k_priors(self):
        return {"k": np.array([-np.inf, *[-np.log(K_MAX)] * K_MAX], np.float32)}

    def sample_prior(self, key, ks):
        draws = self.centre + noise.normal(key, (K_MAX + 1,))
        return Position({"k": Block(ks["k"], {"x": draws[1:]})}, {"t": draws[0]})

    def initial_position(self, key, ks):
        position = self.sample_prior(key, ks)
        return position._replace(shared={"t": position.shared["t"] + self.start})

    def log_prior(self, position):
        block = position.blocks["k"]
        of_x = jnp.where(block.mask, norm.logpdf(block.components["x"], self.centre), 0)
        return norm.logpdf(position.shared["t"], self.centre) + of_x.sum()

    def log_likelihood(self, position):
        return jnp.logaddexp(*self.log_terms(position, jnp))[None]

    def sample_component(self, key, position, block):
        return {"x": self.centre + noise.normal(key)}

    def component_log_density(self, component, position, block):
        return norm.logpdf(component["x"], self.centre)

    def default_moves(self, tempered):
        return [OneWalk("t"), OneWalk("x"), jaxpop.BirthDeath()]

    def log_terms(self, position, xp=np):
        block, t = position.blocks["k"], position.shared["t"]
        live = xp.arange(K_MAX) < block.k[..., None]
        for mode in (Mode(*(leaf[index] for leaf in self.modes)) for index in range(2)):
            of_x = (live * ((block.components["x"] - mode.x) / mode.x_width) ** 2).sum(axis=-1)
            yield mode.log_heights[block.k] - (((t - mode.t) / mode.t_width) ** 2 + of_x) / 2

    def exact(self):
        """[2, K_MAX]: the posterior probability of each mode and each k."""

        def log_integral(place, width):
            variance = 1 + width.astype(float) ** 2
            value = np.log(width / np.sqrt(variance)) - (place - self.centre) ** 2 / 2 / variance
            return value[:, None]

        modes, ks = self.modes, np.arange(1, K_MAX + 1)
        of_sites = log_integral(modes.t, modes.t_width) + ks * log_integral(modes.x, modes.x_width)
        masses = np.exp(modes.log_heights[:, 1:] + of_sites)
        return masses / masses.sum()


@dataclass(frozen=True)
class OneWalk(ChainMove):
    """A random walk on one site. It is here so that better moves elsewhere spring no trap."""

    site: str

    @property
    def labels(self):
        return (self.site,)

    def initial_tuning(self, model, position):
        return jnp.full((), -1.0)

    def adapt(self, tuning, chain, tallies, sweep):
        return adapt_log_scale(tuning, tallies[self.site], 0.4, sweep)

    def step(self, key, chain, model, rung, tuning):
        step_key, accept_key = noise.split(key)
        steps, position = jnp.exp(tuning) * noise.normal(step_key, (K_MAX,)), chain.position
        if self.site == "t":
            position = position._replace(shared={"t": position.shared["t"] + steps[0]})
        else:
            block = position.blocks["k"]
            moved = {"x": block.components["x"] + jnp.where(block.mask, steps, 0)}
            position = position.with_block("k", Block(block.k, moved))
        proposal = evaluate(model, position)
        terms = {
            "likelihood": likelihood_term(
                rung.inverse_temperature, proposal.log_likelihood, chain.log_likelihood
            ),
            "prior": model.log_prior(position) - model.log_prior(chain.position),
        }
        accepted, tally = accept(accept_key, terms)
        return select(accepted, proposal, chain), {self.site: tally}


def target(first, second, centre=0.0, start=0.0):
    modes = Mode(*(np.array(pair, np.float32) for pair in zip(first, second, strict=True)))
    return TwoModes(modes, np.float32(centre), np.float32(start))


TRAPS = {
    "unequal modes": target(Mode(-3, 0.02), Mode(3, 0.02), centre=0.5),
    "a mode that few start in": target(Mode(-3, 0.1), Mode(3, 0.1), centre=0.5, start=-2.8),
    "a narrow peak": target(Mode(), Mode(0, 1e-5, log_heights=(13,) * 4)),
    "a needle": target(Mode(), Mode(0, 5e-7, log_heights=(25,) * 4)),
    "modes inside a block": target(Mode(x=-2, x_width=0.2), Mode(x=2, x_width=0.2), centre=0.3),
    "modes with their own k": target(
        Mode(-2, 0.1, log_heights=(0, 0, -3, -6)), Mode(2, 0.1, log_heights=(0, -4, -1, 2))
    ),
    "slow crossings": target(Mode(-1, 0.15), Mode(1, 0.15), centre=0.2),
}
EASY = {
    "the prior": target(Mode(), Mode()),
    "one mode": target(*[Mode(1, 0.1, 0.5, 0.7, (0, 0, 1, 1))] * 2),
    "modes that overlap": target(Mode(-1, 0.6), Mode(1, 0.6, log_heights=(0, -1, 0, 1))),
}


def first_sweeps(run, sweeps):
    """The run as it stood after `sweeps`, with the draws that the default would have kept."""
    each = -(-KEPT_DRAWS // len(run.round_trips))
    stride = 1 << ((sweeps - 1) // (2 * each)).bit_length()
    drawn = (run.draw_sweeps <= sweeps) & (run.draw_sweeps % stride == 0)
    traced = run.trace_sweeps <= sweeps
    return replace(
        run,
        ks={"k": run.ks["k"][:, traced]},
        log_likelihood=run.log_likelihood[:, traced],
        trace_sweeps=run.trace_sweeps[traced],
        draws=jax.tree.map(lambda leaf: leaf[:, drawn], run.draws),
        draw_sweeps=run.draw_sweeps[drawn],
        sweeps=sweeps,
    )


def trial(model, seed, populations, sweeps):
    """What happened at any check of one run, and at its end."""
    with warnings.catch_warnings(action="ignore", category=jaxpop.ConvergenceWarning):
        settings = {"populations": populations, "sweeps": sweeps, "draws": populations * sweeps}
        run = jaxpop.sample(model, seed, ladder=[1], **settings).run
    exact, (first, second) = model.exact(), model.log_terms(run.draws)
    in_second = expit(second - first)  # at every sweep
    lengths = [FIRST_CHECK]
    while lengths[-1] < sweeps:
        lengths.append(int(lengths[-1] * CHECK_GROWTH))
    checks = []
    for length in [*lengths[:-1], sweeps]:
        part = first_sweeps(run, length)
        surplus = in_second[:, part.draw_sweeps - 1].mean() - exact[1].sum()
        p_k = verdict.k_probabilities(part, "k")[1]
        wrong = max(abs(surplus), *abs(p_k - exact.sum(axis=0))) > WRONG
        seen = ((in_second[:, :length] > 0.5) == (surplus < 0)).any()
        converged = (length == sweeps or (wrong and seen)) and not verdict.doubts(part)
        checks.append((wrong and seen, wrong and seen and converged, wrong and not seen, converged))
    trapped, fooled, unseen, _ = np.any(checks, axis=0)
    return {
        "wrong, mass seen": trapped,
        "of those, called converged": fooled,
        "wrong, mass never seen": unseen,
        "converged at the end": converged,
    }


def study(targets, seeds, widths, sweeps):
    """Counts of runs, by target and number of populations."""
    rows = {
        (name, populations): pd.DataFrame(
            [trial(model, seed, populations, sweeps) for seed in range(seeds)]
        ).sum()
        for name, model in targets.items()
        for populations in widths
    }
    return pd.DataFrame(rows).T.rename_axis(["target", "populations"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--populations", type=int, nargs="+", default=[8, 256])
    parser.add_argument("--sweeps", type=int, default=4000)
    parser.add_argument("--targets", nargs="+", choices=[*TRAPS, *EASY], default=[*TRAPS, *EASY])
    args = parser.parse_args()
    targets = {name: (TRAPS | EASY)[name] for name in args.targets}
    print(study(targets, args.seeds, args.populations, args.sweeps).to_string())


if __name__ == "__main__":
    main()
