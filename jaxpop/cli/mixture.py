"""`jaxpop mixture`."""

import argparse

from jaxpop.cli.mixture_options import add_mixture_options, mixture_keywords
from jaxpop.cli.process import configure_jax, print_result
from jaxpop.cli.run_options import add_run_options, run_keywords

HELP = "how many clusters are in a table?"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--preset",
        choices=["default", "paper", "paper-schedule"],
        default="default",
        help="jaxpop's own sampler, or the sampler and model of Jasra, Stephens & Holmes (2007); "
        "paper-schedule exchanges as often as they do",
    )
    add_mixture_options(parser)
    add_run_options(parser)


def run(args: argparse.Namespace) -> None:
    configure_jax(args)
    from jaxpop.models.mixture.fitting import fit_mixture

    fit = fit_mixture(preset=args.preset, **mixture_keywords(args), **run_keywords(args))
    print_result(fit, args)
