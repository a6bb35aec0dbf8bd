"""Rerun the paper's comparison of samplers on Bozdech et al.'s Plasmodium data."""

import argparse
import sys
import textwrap
import warnings
from pathlib import Path

from experiments.gene_expression import measures, plots
from experiments.gene_expression.contenders import Lengths, Outcome, run_contenders
from experiments.gene_expression.data import prepare
from jaxpop import ConvergenceWarning, InputError

_ORDER = "vanilla", "tempering", "unconstrained", "population", "default"
_SHAPE, _QUICK_SHAPE = (1000, 6), (100, 2)
_CHAIN_SWEEPS, _QUICK_CHAIN_SWEEPS = 200_000, 20_000
_LEAST_POPULATION_SWEEPS = 50


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m experiments.gene_expression", description=__doc__)
    add = parser.add_argument
    add("path", nargs="?", help="Dataset S2 of doi:10.1371/journal.pbio.0000005, as published")
    add("--quick", action="store_true", help="a smoke test on 100 x 2; it needs no path")
    length = parser.add_mutually_exclusive_group().add_argument
    length("--chain-sweeps", type=int, metavar="N", help=f"a contender's work ({_CHAIN_SWEEPS})")
    length("--paper-lengths", action="store_true", help="make every run as long as the paper's")
    add("--paper-schedule", action="store_true", help="exchange once for each chain mutated")
    add("--constrained-only", action="store_true", help="leave out the other population")
    add("--runs", type=int, default=4, help="independent runs of each of the paper's samplers (4)")
    add("--tempering-gap", type=float, default=1e-4, help="between its 25 rungs (0.0001)")
    add("--seed", type=int, default=0, help="of the k-means centres and the runs (0)")
    add("--out", type=Path, default=Path("gene-expression"), help="a folder for tables and plots")
    return parser


def main(arguments: list[str] | None = None) -> None:
    parser = build_parser()
    args = parser.parse_args(arguments)
    if args.path is None and not args.quick:
        parser.error("give the path of Dataset S2 (docs/reference/gene-expression.md), or --quick")
    if args.runs < 2:
        parser.error("--runs must be 2 or more, since their agreement is the measure")
    if not 0 < args.tempering_gap <= 1 / 24:
        parser.error("--tempering-gap must be above 0 and at most 1/24")
    work = args.chain_sweeps
    if work is None:
        work = _QUICK_CHAIN_SWEEPS if args.quick else _CHAIN_SWEEPS
    lengths = Lengths.paper() if args.paper_lengths else Lengths.for_work(work, args.runs)
    if lengths.population < _LEAST_POPULATION_SWEEPS:
        parser.error("the runs would be too short: raise --chain-sweeps or lower --runs")

    # The table gives each verdict.
    warnings.simplefilter("ignore", ConvergenceWarning)
    outcomes = {}
    try:
        values, notes = prepare(args.path, *(_QUICK_SHAPE if args.quick else _SHAPE), args.seed)
        args.out.mkdir(parents=True, exist_ok=True)
        print(*(textwrap.fill(note, 100) for note in notes), sep="\n", flush=True)
        options = args.runs, args.seed, args.tempering_gap, args.quick, args.paper_schedule
        for name, outcome in run_contenders(values, lengths, *options, not args.constrained_only):
            outcomes[name] = outcome
            print(f"{name}: done, {outcome.cpu_seconds:.1f} CPU s of sampling", file=sys.stderr)
    except (InputError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    report({name: outcomes[name] for name in _ORDER if name in outcomes}, args.out)


def report(outcomes: dict[str, Outcome], out: Path) -> None:
    for name, make in ("mixing", measures.mixing_table), ("acceptance", measures.acceptance_table):
        table = make(outcomes)
        table.to_csv(out / f"{name}.csv")
        print(f"\n{table.rename_axis(columns=name).to_string()}")
    plots.traces(outcomes).savefig(out / "traces.png", dpi=90)
    plots.posteriors(outcomes).savefig(out / "posteriors.png", dpi=90)
    print(f"\nThe tables and plots are in {out}.")


if __name__ == "__main__":
    main()
