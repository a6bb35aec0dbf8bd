"""Runs made by hand, whose answers are known."""

import math

import numpy as np

from jaxpop.core.metropolis import Tally
from jaxpop.core.state import Block, Position
from jaxpop.models.mixture.answers.fit import MixtureFit, mixture_context
from jaxpop.models.mixture.prior import standard_units
from jaxpop.population.ladder import Ladder
from jaxpop.results.fit import Fit
from jaxpop.running.run import ModelFacts, Run
from jaxpop.tables import read_table, reduce_table

WEIGHTS = np.array([0.5, 0.3, 0.2])
MEANS = np.array([[0.0, 0.0], [9.0, 1.0], [2.0, 10.0]])
COVARIANCES = np.array([[[1, 0.6], [0.6, 1]], [[0.5, 0], [0, 2]], [[1.5, -0.4], [-0.4, 0.6]]])
THREE = list(zip(WEIGHTS, MEANS, COVARIANCES, strict=True))


def rows_from(components, count, seed=0):
    """Rows, and the component of each; the components' counts follow their weights exactly."""
    rng = np.random.default_rng(seed)
    parts = [rng.multivariate_normal(m, c, round(w * count)) for w, m, c in components]
    return np.concatenate(parts), np.repeat(range(len(parts)), list(map(len, parts)))


def run_of(position, kind="model", context=None, ladder=None, shape=None):
    """The trace repeats the draws. Each swap of rung i is accepted at the rate (i + 1) / 30."""
    ladder = ladder or Ladder([1])
    populations, length = shape or next(iter(position.blocks.values())).k.shape
    chains = populations, length, len(ladder)
    ks = {name: np.broadcast_to(b.k[..., None], chains) for name, b in position.blocks.items()}
    priors = {name: np.zeros(block.k_max + 1) for name, block in position.blocks.items()}
    if kind != "model":
        priors["k"][0] = -np.inf
    counts = np.ones((populations, len(ladder)), int)
    tally = Tally(30 * counts, counts * np.arange(1, len(ladder) + 1), 0 * counts)
    free = np.arange(len(ladder)) < len(ladder.inverse_temperatures)
    return Run(
        subject=ModelFacts(kind, priors, True, context or {}),
        ladder=ladder,
        ks=ks,
        log_likelihood=np.random.default_rng(0).normal(size=chains),
        trace_sweeps=np.arange(1, length + 1),
        draws=position,
        draw_sweeps=np.arange(1, length + 1),
        tallies={
            "exchange": Tally(*(count * np.append(free[1:], False) for count in tally)),
            "exchange, constrained": Tally(*(count * ~free for count in tally)),
        },
        round_trips=np.full(populations, 3),
        sweeps=length,
        warmup=10,
        seconds={"compile": 1.0, "warmup": 1.0, "sampling": 1.0},
        device="1 × cpu",
    )


def mixture_fit(data, mixtures, df=math.inf, shape=(4, 120), k_max=6, reader=None, **reducing):
    """Draws cycle through `mixtures`, lists of (weight, mean, covariance), under random labels.

    Padding holds a heavy component among the data, which would spoil any answer that used it.
    """
    table = read_table(data, **reader or {})
    reduction = reduce_table(table, **reducing)
    shift, scale = standard_units(reduction.values)
    size, dimension, rng = math.prod(shape), len(shift), np.random.default_rng(1)
    ks, weights = np.zeros(size, np.int32), np.ones((size, k_max))
    means = np.zeros((size, k_max, dimension))
    covariances = np.tile(np.eye(dimension), (size, k_max, 1, 1))
    for draw in range(size):
        mixture = mixtures[draw % len(mixtures)]
        ks[draw] = len(mixture)
        for slot, (weight, mean, spread) in zip(rng.permutation(ks[draw]), mixture, strict=True):
            weights[draw, slot], means[draw, slot] = weight, (mean - shift) / scale
            covariances[draw, slot] = spread / np.outer(scale, scale)
    sites = {"weights": weights, "means": means, "covariances": covariances}
    sites = {name: site.reshape(*shape, *site.shape[1:]) for name, site in sites.items()}
    psi = np.tile(np.eye(dimension), (*shape, 1, 1))
    position = Position({"k": Block(ks.reshape(shape), sites)}, {"psi": psi})
    context = mixture_context(table, reduction, df, "jasra", np.zeros(dimension), data)
    return MixtureFit(run_of(position, "mixture", context))


def two_block_fit(ladder=None, name="pulses", stuck=False):
    rng, shape = np.random.default_rng(2), (4, 300)
    ks = rng.integers(0, 4, shape)
    if stuck:
        ks[0] = 3
    pulses = {"time": rng.random((*shape, 5)), "sign": rng.integers(0, 2, (*shape, 5))}
    waves = Block(rng.integers(1, 3, shape), {"phase": rng.random((*shape, 4, 2))})
    shared = {"noise": rng.random(shape), "trend": rng.random((*shape, 2))}
    return Fit(run_of(Position({name: Block(ks, pulses), "waves": waves}, shared), ladder=ladder))


def fixed_fit(sites=("x",)):
    rng, shape = np.random.default_rng(3), (4, 300)
    shared = {site: rng.normal(5, 1, (*shape, 2)) for site in sites}
    return Fit(run_of(Position({}, shared), shape=shape))
