"""How the runs beside this file were made, from generated data.

They stand for users' saved runs: once a release has written version 1, never make them again.
"""

import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxpop
from tests.models.selection.tables import regression
from tests.support.toy import toy

HERE = Path(__file__).parent
SMALL = {"populations": 2, "warmup": 10, "draws": 6, "resume": True}


def pulses(t, y):
    with jaxpop.components("k", k_max=6) as mask:
        centre = numpyro.sample("centre", dist.Uniform(0, 10))
        height = numpyro.sample("height", dist.LogNormal(0.5, 0.5))
    shapes = height * jnp.exp(-((t[:, None] - centre) ** 2))
    numpyro.sample("y", dist.Normal((mask * shapes).sum(axis=1), 0.3), obs=y)


def pulses_run(sweeps, out):
    """The folder `pulses` is 20 sweeps of this."""
    t, noise = np.linspace(0, 10, 50), np.random.default_rng(0).normal(0, 0.3, 50)
    y = 2 * np.exp(-((t - 3) ** 2)) + np.exp(-((t - 7) ** 2)) + noise
    model = jaxpop.from_numpyro(pulses, t, y)
    return jaxpop.sample(model, sweeps=sweeps, warmup=20, out=out, resume=True)


def main():
    values = np.random.default_rng(0).normal([0] * 6 + [8] * 6)
    calls = {
        "model": lambda **run: jaxpop.sample(toy(), ladder=jaxpop.Ladder.tuned(3), **run),
        "tempering": lambda **run: jaxpop.simulated_tempering(toy(), ladder=[1, 0.8], **run),
        "mixture": lambda **run: jaxpop.fit_mixture(values, k_max=3, **run),
        "selection": lambda **run: jaxpop.fit_selection(regression(12, (1, 0)), "y", **run),
    }
    expected = {}
    for kind, call in calls.items():
        folder = HERE / kind
        shutil.rmtree(folder, ignore_errors=True)
        for sweeps in (9, 20) if kind == "model" else (20,):
            fit = call(sweeps=sweeps, out=folder, **SMALL)
        kept = ["run.json", "subject.npz", "chunks"] + ["state.npz"] * (kind == "model")
        for path in folder.iterdir():
            if path.name not in kept:
                path.unlink()
        sums = {site: float(np.nansum(drawn)) for site, drawn in fit.draws.items()}
        expected[kind] = {"class": type(fit).__name__, "p_k": fit.p_k.tolist(), "sums": sums}
    (HERE / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
