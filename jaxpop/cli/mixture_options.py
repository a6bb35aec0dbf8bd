"""The flags that name a table and the mixture to fit to it."""

import argparse
from typing import Any

from jaxpop.cli.table_options import (
    add_reduction_options,
    add_table_options,
    reduction_keywords,
    table_keywords,
)
from jaxpop.examples import EXAMPLES, example_path

_MODEL_KEYWORDS = "family", "df", "k_max", "covariance", "rounding", "prior"


def add_mixture_options(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("file", nargs="?", metavar="FILE", help="CSV, TSV, text, xlsx or npy")
    source.add_argument("--example", metavar="NAME", help=f"a shipped table: {', '.join(EXAMPLES)}")
    add = parser.add_argument_group("the model").add_argument
    add("--family", choices=["learnt", "t", "normal"], help="the components' tails (learnt)")
    add("--df", type=float, help="fix the t components' degrees of freedom (4 with --family t)")
    add("--k-max", type=int, metavar="K", help="the most components (20, raised if need be)")
    add("--covariance", choices=["full", "diagonal", "shared"], help="of the components (full)")
    add(
        "--rounding",
        choices=["auto", "intervals", "points"],
        help="what tied values stand for (auto; points with --family or --df)",
    )
    add(
        "--prior",
        choices=["pooled", "jasra", "richardson-green"],
        help="(pooled; jasra with --family t or normal, or --df)",
    )
    add_table_options(parser)
    add_reduction_options(parser)


def mixture_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments that `fit_mixture` and `mixture_model` share."""
    return {
        "data": args.file if args.example is None else example_path(args.example),
        **{name: getattr(args, name) for name in _MODEL_KEYWORDS},
        **table_keywords(args),
        **reduction_keywords(args),
    }
