"""`jaxpop select`."""

import argparse

from jaxpop.cli.process import configure_jax, print_result
from jaxpop.cli.run_options import add_run_options, run_keywords
from jaxpop.cli.table_options import add_table_options, table_keywords
from jaxpop.errors import InputError

HELP = "which columns of a table predict another?"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="CSV, TSV, text, xlsx or npy")
    parser.add_argument("--response", metavar="COL", help="the column to predict (required)")
    add = parser.add_argument_group("the model").add_argument
    add(
        "--prior",
        choices=["g", "nig"],
        default="g",
        help="on the coefficients: Zellner's, or the paper's normal-inverse-gamma (g)",
    )
    add("--g", type=float, metavar="G", help="the g-prior's scale (the number of rows)")
    add(
        "--model-prior",
        choices=["uniform", "beta-binomial"],
        default="beta-binomial",
        help="every model equally likely, or every size of model (beta-binomial)",
    )
    add("--k-max", type=int, metavar="K", help="the most predictors in a model (all, up to 100)")
    add("--exact", action="store_true", help="enumerate every model; for up to 20 predictors")
    add_table_options(parser, categories=True)
    add_run_options(parser)


def run(args: argparse.Namespace) -> None:
    configure_jax(args)
    from jaxpop.models.selection.fitting import exact_selection, fit_selection

    keywords = {name: getattr(args, name) for name in ("prior", "model_prior", "k_max", "g")}
    keywords |= table_keywords(args)
    settings = run_keywords(args)
    if not args.exact:
        print_result(fit_selection(args.file, args.response, **keywords, **settings), args)
        return
    if unused := sorted(set(settings) - {"seed", "progress"}):
        option = "--" + unused[0].replace("_", "-")
        raise InputError(f"--exact makes no run, so it has no use for {option}. Drop one of them.")
    print_result(exact_selection(args.file, args.response, **keywords), args)
