"""What a move costs with ten times the lines and ten times the samples."""

import warnings

import numpy as np

import jaxpop

from . import models


def microseconds_a_move(lines: int) -> float:
    rng, x = np.random.default_rng(0), np.arange(50.0 * lines)
    centres = 50 * np.arange(lines) + rng.uniform(10, 40, lines)
    heights, widths = rng.uniform(8, 30, lines), rng.uniform(1.5, 3, lines)
    y = heights @ np.exp(-0.5 * ((x - centres[:, None]) / widths[:, None]) ** 2)
    model = jaxpop.from_numpyro(models.lines, x, y + rng.normal(size=len(x)), lines)
    model = model.with_start(centre=centres, height=heights, width=widths)
    fit = jaxpop.sample(model, ladder=[1], warmup=40, sweeps=60_000 // len(x) * 10, float64=False)
    tallies = fit.run.tallies.values()
    print(f"{lines} lines: mean k {fit.k_trace().mean():.0f}, seconds {fit.seconds}")
    return 1e6 * fit.seconds["sampling"] / sum(tally.proposed.sum() for tally in tallies)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxpop.ConvergenceWarning)
    small, large = microseconds_a_move(30), microseconds_a_move(300)
    print(f"{small:.1f} and {large:.1f} µs of wall time a move: {large / small:.1f} times")
