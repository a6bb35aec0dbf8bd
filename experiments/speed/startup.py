"""The seconds from a new process to its first draw: with empty caches, and then again.

python -m experiments.speed.startup [--against CHECKOUT]

The second run of the command has a table with a tenth more rows.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).resolve().parents[2]
PULSES = """
import jax.numpy as jnp, numpy as np, numpyro, numpyro.distributions as dist, jaxpop

def pulses(t, y):
    with jaxpop.components("k", k_max=6) as mask:
        centre = numpyro.sample("centre", dist.Uniform(0, 10))
        height = numpyro.sample("height", dist.LogNormal(0.5, 0.5))
    shapes = height * jnp.exp(-((t[:, None] - centre) ** 2))
    numpyro.sample("y", dist.Normal((mask * shapes).sum(axis=1), 0.3), obs=y)

t = np.linspace(0, 10, 50)
jaxpop.sample(jaxpop.from_numpyro(pulses, t, np.exp(-((t - 3) ** 2))), sweeps=1, warmup=0)
"""


def longer_penguins(path: Path) -> None:
    table = pd.read_csv(ROOT / "jaxpop" / "examples" / "penguins.csv").select_dtypes("number")
    more = table.sample(frac=0.1, random_state=0)
    pd.concat([table, more * np.random.default_rng(0).normal(1, 0.01, more.shape)]).to_csv(
        path, index=False
    )


def seconds_of(checkout: Path, folder: str, arguments: list[str]) -> float:
    variables = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    variables |= {"PYTHONPATH": str(checkout), "XDG_CACHE_HOME": folder}
    began = time.perf_counter()
    command = [sys.executable, *arguments]
    subprocess.run(command, env=variables, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", type=Path, help="another checkout, whose first run is timed")
    against = parser.parse_args().against
    mixture = ["-m", "jaxpop", "mixture", "--sweeps", "1", "--warmup", "0"]
    jobs = {
        "penguins": ([*mixture, "--example", "penguins"], [*mixture, "longer.csv"]),
        "pulses": (["-c", PULSES],) * 2,
    }
    for name, (first, second) in jobs.items():
        with tempfile.TemporaryDirectory() as folder:
            longer_penguins(Path(folder, "longer.csv"))
            cold, warm = (seconds_of(ROOT, folder, arguments) for arguments in (first, second))
        print(f"{name}: {cold:.1f} s, and then {warm:.1f} s", flush=True)
        if against:
            with tempfile.TemporaryDirectory() as folder:
                print(f"  {against.name}: {seconds_of(against.resolve(), folder, first):.1f} s")


if __name__ == "__main__":
    main()
