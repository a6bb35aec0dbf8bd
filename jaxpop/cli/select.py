"""`jaxpop select`."""

import argparse
import re
from typing import Any

from jaxpop.cli.process import configure_jax, print_result
from jaxpop.cli.run_options import add_run_options, run_keywords
from jaxpop.cli.table_options import add_table_options, table_keywords
from jaxpop.errors import InputError

HELP = "which columns of a table predict another?"
_NUMBER = r"-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="CSV, text, xlsx, npy, ARFF, Parquet, Stata, SPSS or SAS"
    )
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
        type=_model_prior,
        default="beta-binomial",
        metavar="PRIOR",
        help="beta-binomial (the default: every size of model equally likely); uniform (every "
        "model); one prior probability for all predictors; or one for each, as in 'a=0.9,*=0.2'",
    )
    add("--always", metavar="A,B", help="predictors that are in every model")
    add("--group-levels", action="store_true", help="take a factor's levels in or out together")
    add("--k-max", type=int, metavar="K", help="the most predictors in a model (all, up to 100)")
    add("--exact", action="store_true", help="enumerate every model; for up to 20 predictors")
    add_table_options(parser, categories=True)
    add_run_options(parser)


def _model_prior(text: str) -> Any:
    if re.fullmatch(_NUMBER, text):
        return float(text)
    # A name may hold commas, and an indicator's holds an equals sign.
    pair = rf"(.+?)=\s*({_NUMBER})\s*(?:,|$)"
    if text and not re.sub(pair, "", text):
        return {name.strip(): float(number) for name, number in re.findall(pair, text)}
    return text


def run(args: argparse.Namespace) -> None:
    configure_jax(args)
    from jaxpop.models.selection.fitting import exact_selection, fit_selection

    names = "prior", "model_prior", "k_max", "g", "always", "group_levels"
    keywords = {name: getattr(args, name) for name in names}
    keywords |= table_keywords(args)
    settings = run_keywords(args)
    if not args.exact:
        print_result(fit_selection(args.file, args.response, **keywords, **settings), args)
        return
    if unused := sorted(set(settings) - {"seed", "progress"}):
        option = "--" + unused[0].replace("_", "-")
        raise InputError(f"--exact makes no run, so it has no use for {option}. Drop one of them.")
    print_result(exact_selection(args.file, args.response, **keywords), args)
