"""Do separate runs of the default sampler agree on p(k), and what does each say of itself?

python -m experiments.agreement FILE [--seconds 600] [--seeds 0 1 2 3] [--at-once 1]
"""

import argparse
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("--seconds", default="600")
    parser.add_argument("--df", default="4", help="a number, or learnt")
    parser.add_argument("--seeds", nargs="+", default=list("0123"))
    parser.add_argument("--at-once", type=int, default=1, help="runs that share the machine")
    options = parser.parse_args()

    def run(seed: str) -> dict:
        command = ["mixture", options.file, "--seconds", options.seconds, "--seed", seed, "--json"]
        command += [] if options.df == "learnt" else ["--df", options.df]
        return json.loads(subprocess.check_output([sys.executable, "-m", "jaxpop", *command]))

    with ThreadPoolExecutor(options.at_once) as pool:
        runs = list(pool.map(run, options.seeds))
    estimates = np.array([list(each["p_k"].values()) for each in runs])
    pooled = estimates.mean(axis=0)
    print("| seed | total variation from pooled | converged | R-hat | effective draws | sweeps |")
    print("|---|---|---|---|---|---|")
    for seed, each, estimate in zip(options.seeds, runs, estimates, strict=True):
        distance = np.abs(estimate - pooled).sum() / 2
        r_hat, effective = (each[name] or np.nan for name in ("r_hat", "effective_draws"))
        print(
            f"| {seed} | {distance:.3f} | {each['converged']} | {r_hat:.3f} | {effective:.0f} "
            f"| {each['sweeps']} |"
        )
    print("pooled p(k):", {k: round(p, 3) for k, p in enumerate(pooled.tolist(), 1) if p > 5e-4})
    print("sampling seconds:", [round(each["seconds"]["sampling"]) for each in runs])


if __name__ == "__main__":
    main()
