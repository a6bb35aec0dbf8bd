"""Sampling any model."""

import warnings
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from jax import Array

from jaxpop.core.model import Model
from jaxpop.errors import ConvergenceWarning, InputError, StorageError
from jaxpop.population.kernel import PopulationKernel, population_kernel
from jaxpop.population.ladder import Ladder
from jaxpop.population.schedule import Schedule
from jaxpop.results import verdict
from jaxpop.results.fit import Fit
from jaxpop.running.chunk import Kernel
from jaxpop.running.driver import Driver, Judge
from jaxpop.running.pilot import scouting
from jaxpop.running.populations import as_key
from jaxpop.running.run import Run, Subject
from jaxpop.running.settings import Settings

AnyFit = TypeVar("AnyFit", bound=Fit)
_HOTTEST_IF_IMPROPER = 0.01


def sample(
    model: Model,
    key: Array | int = 0,
    *,
    ladder: Ladder | Sequence[float] | None = None,
    moves: "Schedule | None" = None,
    **settings: Any,
) -> Fit:
    """Run independent populations of `model` from dispersed starts.

    `key` is a seed or a JAX key. `ladder` defaults to `Ladder.tuned()`, which ends at 0 unless
    the prior is improper. `moves` replaces the model's own, and `settings` are those of
    `jaxpop.running.settings.Settings`: `sweeps`, `seconds`, `populations`, `out` and so on.
    """
    proper = subject_of(model).has_proper_prior
    if ladder is None:
        hottest = 0.0 if proper else _HOTTEST_IF_IMPROPER
        ladder = model.default_ladder() or Ladder.tuned(hottest=hottest)
    result, kind, context = model.result() or (Fit, "model", {})
    return run_model(result, kind, context, model, key, ladder, moves, settings)


def run_model(
    result: type[AnyFit],
    kind: str,
    context: dict[str, np.ndarray],
    model: Model,
    key: Array | int,
    ladder: Ladder | Sequence[float],
    moves: "Schedule | None",
    keywords: dict[str, Any],
) -> AnyFit:
    """What `sample` and the `fit_*` functions share. `result` reads `context` from the run."""
    settings, subject = Settings.from_keywords(keywords), subject_of(model, kind, context)
    ladder = checked_ladder(ladder, subject)
    kernel = kernel_for(model, [ladder], moves, subject)
    return run_kernel(result, kernel, ladder, key, subject, settings, stacklevel=4)


def run_kernel(
    result: type[AnyFit],
    kernel: Kernel,
    ladder: Ladder,
    key: Array | int,
    subject: Subject,
    settings: Settings,
    stacklevel: int = 3,
) -> AnyFit:
    driver = Driver(kernel, [ladder], as_key(key), subject, settings, judge_of(result, settings))
    fit = result(driver.run()[0])
    fit._attach(kernel.model)
    for warning in fit.warnings:
        warnings.warn(warning, ConvergenceWarning, stacklevel=stacklevel)
    if settings.out is not None and driver.placement.leads:
        try:
            fit.write_report(settings.out)
        except StorageError as error:
            message = f"{error} The run is saved: `jaxpop report {settings.out}` tries again."
            warnings.warn(message, RuntimeWarning, stacklevel=stacklevel)
    return fit


def judge_of(result: type[Fit], settings: Settings) -> Judge:
    def finished(run: Run) -> bool:
        return result._can_read(run) and result(run)._precise_to(settings.tolerance)

    return Judge(verdict.warmed_up, finished)


def subject_of(
    model: Model, kind: str = "model", context: dict[str, np.ndarray] | None = None
) -> Subject:
    if not isinstance(model, Model):
        raise InputError(
            f"{model!r} is not a jaxpop model. Wrap a NumPyro model with jaxpop.from_numpyro."
        )
    log_k_priors = {name: np.asarray(table) for name, table in model.log_k_priors.items()}
    return Subject(kind, log_k_priors, model.has_proper_prior, context or {})


def checked_ladder(ladder: Ladder | Sequence[float], subject: Subject) -> Ladder:
    ladder = ladder if isinstance(ladder, Ladder) else Ladder(ladder)
    ladder.check_ranges(next(iter(subject.log_k_priors.values()), None))
    if not subject.has_proper_prior and not ladder.rungs().inverse_temperature.all():
        raise InputError(
            "The ladder reaches 0, where a chain samples the prior, and this prior is improper. "
            "End the ladder above 0, or give every site a proper prior."
        )
    return ladder


def kernel_for(
    model: Model, ladders: Sequence[Ladder], moves: "Schedule | None", subject: Subject
) -> PopulationKernel:
    """A kernel with every exchange that any of `ladders`, or its pilot run, needs."""
    ladders = [scouting(ladder, subject.log_k_priors) for ladder in ladders]
    longest = max((ladder.inverse_temperatures for ladder in ladders), key=len)
    constrained = max((ladder.constrained for ladder in ladders), key=len)
    return population_kernel(model, Ladder(longest, constrained), moves)
