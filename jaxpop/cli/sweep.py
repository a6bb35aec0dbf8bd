"""`jaxpop sweep`."""

import argparse
import json
from pathlib import Path
from typing import Any

from jaxpop.cli.ladder_options import CONSTRAIN_HELP, LADDER_HELP, ladder_flags, parse_ladder
from jaxpop.cli.mixture_options import add_mixture_options, mixture_keywords
from jaxpop.cli.process import configure_jax, print_result
from jaxpop.cli.run_options import add_length_options, add_process_options
from jaxpop.errors import StorageError

HELP = "which ladder of temperatures suits a table's mixture?"
_LADDERS = ["1", "tuned:2:0.7", "tuned:3:0.5", "tuned:4:0.7", "tuned:4:0.3", "tuned:6:0.1"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_mixture_options(parser)
    group = parser.add_argument_group("the sweep", "The default length is 5,000 sweeps.")
    add = group.add_argument
    add(
        "--ladder",
        action="append",
        help=f"one to try; repeat the flag for more. {LADDER_HELP}. "
        f"By default: {' '.join(_LADDERS)}",
    )
    add("--constrain", metavar="RANGES", help=f"to every ladder, {CONSTRAIN_HELP}")
    add("--seeds", type=int, default=8, metavar="N", help="populations on each ladder (8)")
    add_length_options(group)
    add("--out", metavar="DIR", help="write sweep.csv, sweep.json and sweep.png there")
    add_process_options(group)


def run(args: argparse.Namespace) -> None:
    configure_jax(args)
    from jaxpop.api.sweep import sweep_ladders
    from jaxpop.models.mixture.fitting import mixture_model

    ladders = {text: parse_ladder(text, args.constrain) for text in args.ladder or _LADDERS}
    model = mixture_model(**mixture_keywords(args))
    if args.out is not None:
        _write(Path(args.out), None)
    settings = {name: getattr(args, name) for name in ("seeds", "sweeps", "seconds", "warmup")}
    sweep = sweep_ladders(
        model, ladders, args.seed, progress=False if args.quiet else None, **settings
    )
    print_result(sweep, args)
    if not args.json:
        print(f"For jaxpop mixture: {ladder_flags(sweep.recommended)}")
    if args.out is not None:
        _write(Path(args.out), sweep)
    if sweep.fits[sweep.best].run.interrupted:
        raise KeyboardInterrupt


def _write(folder: Path, sweep: Any) -> None:
    """With no sweep, only make the folder, to fail before the work rather than after it."""
    from jaxpop.results.plots.canvas import OffScreen

    try:
        folder.mkdir(parents=True, exist_ok=True)
        if sweep is not None:
            sweep.table.to_csv(folder / "sweep.csv")
            (folder / "sweep.json").write_text(json.dumps(sweep.summary(), allow_nan=False))
            figure = OffScreen(layout="constrained")
            sweep.plot(ax=figure.add_subplot())
            figure.savefig(folder / "sweep.png", dpi=150)
    except OSError as error:
        raise StorageError(
            f"Cannot write to {folder}: {error.strerror}. Give another --out."
        ) from None
