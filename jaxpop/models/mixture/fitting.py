"""From a table to the posterior over the number of mixture components."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from jaxpop.api.sample import run_model
from jaxpop.errors import InputError
from jaxpop.models.mixture.answers.fit import MixtureFit, mixture_context
from jaxpop.models.mixture.build import build_mixture
from jaxpop.models.mixture.model import Mixture
from jaxpop.models.mixture.moves.presets import choose_preset
from jaxpop.models.mixture.prior import MixturePrior
from jaxpop.population.ladder import Ladder
from jaxpop.population.schedule import Schedule
from jaxpop.running.settings import Settings
from jaxpop.tables import Reduction, Table, read_table, reduce_table

_TABLE_KEYWORDS = {
    *("columns", "exclude", "drop_missing", "transpose", "id_column", "positive"),
    *("delimiter", "decimal", "encoding", "header", "skip_lines", "sheet", "missing"),
}
_REDUCTION_KEYWORDS = {"log", "reduce_rows", "pca"}


def fit_mixture(
    data: Any,
    *,
    family: str = "t",
    df: float = 4,
    k_max: int = 20,
    prior: MixturePrior | str = "jasra",
    k_prior: Any = None,
    preset: str = "default",
    seed: int = 0,
    ladder: Ladder | Sequence[float] | None = None,
    moves: "Schedule | None" = None,
    **keywords: Any,
) -> MixtureFit:
    """How many components do the rows of `data` come from?

    Args:
        data: An array, a pandas or polars frame, or the path of a table.
        family: "t", with `df` degrees of freedom, or "normal".
        prior: "jasra", "richardson-green" (one column), or a `MixturePrior`.
        k_prior: Uniform on 1..k_max if None; or weights, a mapping, a function or a distribution.
        preset: "default", or "paper" for the moves and ladder of Jasra, Stephens & Holmes.
        ladder, moves: Replace the preset's.
        **keywords: Those of `read_table` (`columns`, `drop_missing`, ...), of `reduce_table`
            (`log`, `reduce_rows`, `pca`) and of the run (`sweeps`, `seconds`, `populations`, ...).
    """
    settings = {f.name: keywords.pop(f.name) for f in fields(Settings) if f.name in keywords}
    table, reduction = _read(data, seed, keywords)
    options: dict[str, Any] = {"family": family, "df": df, "k_max": k_max, "k_prior": k_prior}
    model = build_mixture(
        reduction.values, reduction.columns, prior=prior, standard_results=True, **options
    )
    chosen = choose_preset(preset, model)
    if settings.get("populations") is None:
        settings["populations"] = chosen.populations if ladder is None else chosen.with_ladder
    prior_name = prior if isinstance(prior, str) else "custom"
    source = None if keywords.get("transpose") else data
    floor = model.prior.psi_floor
    context = mixture_context(table, reduction, model.data.df, prior_name, floor, source)
    ladder = chosen.ladder if ladder is None else ladder
    moves = chosen.moves if moves is None else moves
    return run_model(MixtureFit, "mixture", context, model, seed, ladder, moves, settings)


def mixture_model(
    data: Any,
    *,
    family: str = "t",
    df: float = 4,
    k_max: int = 20,
    prior: MixturePrior | str = "jasra",
    k_prior: Any = None,
    **keywords: Any,
) -> Mixture:
    """The model of `fit_mixture`, for `sample`, `sweep_ladders` or your own loop."""
    _, reduction = _read(data, 0, keywords)
    options: dict[str, Any] = {"family": family, "df": df, "k_max": k_max, "k_prior": k_prior}
    return build_mixture(reduction.values, reduction.columns, prior=prior, **options)


def _read(data: Any, seed: Any, keywords: dict[str, Any]) -> tuple[Table, Reduction]:
    if unknown := sorted(set(keywords) - _TABLE_KEYWORDS - _REDUCTION_KEYWORDS):
        raise InputError(f"There is no keyword {unknown[0]!r}. docs/api.md lists them.")
    reducing = {name: keywords.pop(name) for name in _REDUCTION_KEYWORDS & set(keywords)}
    table = read_table(data, **{"positive": reducing.get("log", False), **keywords})
    seed = int(seed) if isinstance(seed, int | np.integer) else 0
    return table, reduce_table(table, seed=seed, **reducing)
