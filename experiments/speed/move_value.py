"""What each choice of mixture moves earns: effective draws of k per second.

python -m experiments.speed.move_value [--tables NAME_OR_FILE ...] [--sweeps NAME ...] [--seconds S]

The cold chains' autocorrelation gives the count with less error than the populations'
spread, but cannot see that they are stuck. Both are shown.
"""

import argparse
import os
import warnings

import jax
import numpy as np
from scipy.signal import fftconvolve

import jaxpop
from jaxpop import Ladder, OneOf, Repeat
from jaxpop.examples import EXAMPLES
from jaxpop.models.mixture.moves.annealed.birth_death import AnnealedBirthDeath
from jaxpop.models.mixture.moves.gibbs.sweep import Gibbs
from jaxpop.models.mixture.moves.presets import appendix_moves, fitted_jump
from jaxpop.tables import read_table

# Cold chains on overlapping ranges of k, with which the free one swaps.
RINGS = [(1, 8, 1.0), (7, 11, 1.0), (10, 13, 1.0), (12, 20, 1.0)]


def cold_moves(columns: int) -> list:
    """The default's, which a ladder would otherwise replace by tempered ones."""
    jump = OneOf(fitted_jump(columns), AnnealedBirthDeath(), weights=(1, 2))
    return [Repeat(Gibbs(), 2), jump if columns >= 5 else fitted_jump(columns)]


SWEEPS = {
    "default": lambda columns: {},
    "gibbs": lambda columns: {"moves": [Gibbs()]},
    "fitted": lambda columns: {"moves": [Repeat(Gibbs(), 2), fitted_jump(columns)]},
    "annealed": lambda columns: {"moves": [Repeat(Gibbs(), 2), AnnealedBirthDeath()]},
    "appendix": lambda columns: {"moves": appendix_moves(columns)},
    "four-rungs": lambda columns: {"ladder": Ladder.geometric(4, 0.5)},
    "rings": lambda columns: {"ladder": Ladder([1], RINGS), "moves": cold_moves(columns)},
}


def by_autocorrelation(ks: np.ndarray) -> float:
    """Effective draws in `ks` [populations, sweeps], about their common mean."""
    centred, length = ks - ks.mean(), ks.shape[1]
    sums = fftconvolve(centred, centred[:, ::-1], axes=1)[:, length - 1 :].mean(axis=0)
    covariances = sums / np.arange(length, 0, -1)
    times = 2 * np.cumsum(covariances / covariances[0]) - 1
    # Sokal's window, or half the run if the chains never forget.
    window = np.argmax(np.arange(length) > 4 * times) or length // 2
    return ks.size / times[window]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tables", nargs="+", default=["galaxies", "penguins"])
    parser.add_argument("--sweeps", nargs="+", choices=SWEEPS, default=list(SWEEPS))
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--populations", type=int, default=16)
    parser.add_argument("--cores", type=int, default=os.cpu_count())
    options = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", options.cores)
    warnings.simplefilter("ignore", jaxpop.ConvergenceWarning)
    print("| table | sweep | a second, by spread | by autocorrelation | R-hat | mean k |")
    print("|---|---|---|---|---|---|")
    for name in options.tables:
        table = read_table(jaxpop.example(name) if name in EXAMPLES else name).values
        for sweep in options.sweeps:
            keywords = SWEEPS[sweep](table.shape[1])
            fit = jaxpop.fit_mixture(
                table, df=4, seconds=options.seconds, populations=options.populations, **keywords
            )
            ks, seconds = fit.k_trace().astype(float), fit.seconds["sampling"]
            by_spread = len(ks) * ks.var() / ks.mean(axis=1).var(ddof=1)
            print(
                f"| {name} | {sweep} | {by_spread / seconds:.3g} "
                f"| {by_autocorrelation(ks) / seconds:.3g} | {fit.summary()['r_hat']:.2f} "
                f"| {ks.mean():.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
