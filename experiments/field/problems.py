"""Each problem's data and time limit, and how its answer is compared with the reference."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxpop

from ..local import problems as local
from ..signals import problems as signals
from . import models

# Of p(k): a few times the errors that a run stops at, and those of the references.
_MOST_VARIATION = 0.06


class Answer(NamedTuple):
    found: str
    reference: str
    right: bool


class Problem(NamedTuple):
    model: Callable
    arguments: tuple
    seconds: float  # the most that an answer may take
    answer: Callable[[Any], Answer]  # of a fit


def unchecked(fit: Any) -> Answer:
    return Answer(f"mean k {fit.p_k.index.to_numpy() @ fit.p_k.to_numpy():.2f}", "none", True)


def by_p_k(known: dict | None, fit: Any) -> Answer:
    if known is None:
        return unchecked(fit)
    known = {int(k): p for k, p in known.items()}
    gaps = [abs(fit.p_k.get(k, 0) - known.get(k, 0)) for k in {*known, *fit.p_k.index}]
    mode, variation = max(known, key=known.get), sum(gaps) / 2
    found = f"p({mode}) {fit.p_k.get(mode, 0):.3f}, total variation {variation:.3f}"
    return Answer(found, f"p({mode}) {known[mode]:.3f}", variation < _MOST_VARIATION)


def by_mean_k(known: float | None, fit: Any) -> Answer:
    """Right within a quarter of the posterior's deviation."""
    if known is None:
        return unchecked(fit)
    ks, chances = fit.p_k.index.to_numpy(), fit.p_k.to_numpy()
    mean = ks @ chances
    deviation = np.sqrt((ks - mean) ** 2 @ chances)
    return Answer(f"mean k {mean:.2f}", f"mean k {known}", abs(mean - known) < deviation / 4)


def by_components(site: str, known: list[float], within: np.ndarray, fit: Any) -> Answer:
    """Right if, for each known value, nearly every draw has a component near it."""
    values = np.asarray(fit.draws[site])
    values = values.reshape(-1, values.shape[-1], 1)
    held = (np.abs(values - known) < within).any(axis=1).mean(axis=0)
    found = f"chances {' '.join(f'{chance:.2f}' for chance in held)}; mode of k {fit.p_k.idxmax()}"
    return Answer(found, f"{site} {' '.join(map(str, known))}", bool(held.min() > 0.9))


def by_decays(known: dict, fit: Any) -> Answer:
    """The certified rates are those of three terms. Each must be within a posterior deviation."""
    if not known:
        return unchecked(fit)
    rates = np.sort(np.asarray(fit.draws["rate"])[np.asarray(fit.draws["k"]) == 3][:, :3])
    middles = np.median(rates, axis=0)
    wanted = known["log_evidence"]["3"] - known["log_evidence"]["2"]
    table = fit.bayes_factors().loc[[2, 3]]
    factor, error = np.diff(table["log_bayes_factor"])[0], np.hypot(*table["se"])
    # A factor that the run could not measure is not a wrong one.
    wrong = abs(factor - wanted) > 0.5 + 4 * error
    return Answer(
        f"p(3) {fit.p_k[3]:.2f}, with rates {middles.astype(float).round(3).tolist()}; "
        f"log B(3:2) {factor:.1f} ± {error:.1f}",
        f"rates {known['rates']}; log B(3:2) {wanted:.1f}",
        bool((abs(middles - known["rates"]) < rates.std(axis=0)).all() and not wrong),
    )


def by_bayes_factors(known: np.ndarray | None, fit: Any) -> Answer:
    if known is None:
        return unchecked(fit)
    found = np.diff(fit.bayes_factors()["log_bayes_factor"].to_numpy()) / np.log(10)
    right = bool(np.abs(found - known).max() < 0.3)
    return Answer(f"log10 B {found.round(2)}", f"log10 B {known}", right)


def _periods(*days: float) -> Callable[[Any], Answer]:
    # The longest period is about as long as the observations.
    within = np.array(days) * np.where(np.array(days) > 1000, 0.25, 0.06)
    return partial(by_components, "period", list(days), within)


def load(name: str, folder: Path) -> Problem:
    known = json.loads((folder / "references.json").read_text()).get(name, {})
    if name in SIGNALS:
        signal = signals.load(name, folder)
        answer = partial(by_bayes_factors, signal.log10_bayes_factors)
        answer = partial(by_p_k, known.get("p_k")) if name in ("sinusoids", "lines") else answer
        return Problem(signal.model, signal.arguments, signal.seconds, answer)
    if name in LOCAL:
        own = local.load(name, folder)
        return Problem(own.model, own.arguments, own.seconds, partial(by_mean_k, own.mean_k))
    if name == "cube":
        first = np.loadtxt(folder / "scale" / "cube.csv", delimiter=",", max_rows=1)
        answers = folder / "scale" / "cube_answers.csv"
        p_k = dict(enumerate(_table(answers)[0])) if answers.exists() else None
        return Problem(models.spectrum, (np.arange(128.0), first), 30, partial(by_p_k, p_k))
    table = _table(folder / "field" / f"{name}.csv")
    if name == "exchange_rates":
        return Problem(models.factors, (table,), 30, partial(by_p_k, known.get("p_k")))
    if name == "captures":
        caught = table[:, 0].astype(int)
        return Problem(models.captures, (caught,), 60, partial(by_mean_k, known.get("mean_k")))
    if name == "decays":
        return Problem(models.decays, tuple(table.T), 60, partial(by_decays, known))
    if name == "zircon":
        return Problem(models.age_peaks, tuple(table.T), 120, partial(by_p_k, known.get("p_k")))
    if name == "yellowstone":
        # In float32, a year near 2000 is too coarse for the harmonics.
        years = table[:, 0] - 1981.5
        fire = partial(by_components, "time", [7.0], np.array([0.25]))
        return Problem(models.trend_and_seasons, (years, table[:, 1] / 1000), 120, fire)
    centred = *(table[:, :2] - table[:, :2].mean(axis=0)).T, table[:, 2]
    if name == "hd10180":
        return Problem(models.quiet_star, centred, 300, _periods(5.76, 16.4, 49.7, 123, 600, 2200))
    return Problem(models.active_star, centred, 300, _periods(0.854, 3.70))


def _table(path: Path) -> np.ndarray:
    return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)


def fitted(problem: Problem, seed: int, **settings: Any) -> Any:
    return jaxpop.sample(jaxpop.from_numpyro(problem.model, *problem.arguments), seed, **settings)


SIGNALS = "sinusoids", "lines", "planets1", "planets3", "planets5"
FIELD = "exchange_rates", "captures", "decays", "yellowstone", "hd10180", "corot7", "zircon"
LOCAL = tuple(name for name in local.NAMES if not name.endswith("_by_hand"))
NAMES = *SIGNALS, *FIELD, *LOCAL, "cube"
