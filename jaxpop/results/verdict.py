"""Whether a run has converged, and what else its reader should be warned of."""

from collections.abc import Iterator

import numpy as np

from jaxpop.results.agreement import split_r_hat, standard_error
from jaxpop.running.run import Run

MAX_R_HAT = 1.05
MAX_ERROR = 0.02
_WARMED_UP_R_HAT = 1.1
_LEAST_SWEEPS = 100
_MASS_AT_K_MAX = 0.01
_NUMBERS_PER_SITE = 100


def k_probabilities(run: Run, block: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each k that the prior allows, its posterior probability, and that one's standard error."""
    cold = run.ks[block][:, :, 0]
    ks = np.flatnonzero(np.isfinite(run.subject.log_k_priors[block]))
    probabilities = np.bincount(cold.ravel(), minlength=ks[-1] + 1)[ks] / cold.size
    errors = [
        standard_error(cold == k) if p else 0.0 for k, p in zip(ks, probabilities, strict=True)
    ]
    return ks, probabilities, np.array(errors, float)


def largest_error(run: Run) -> float:
    return max((k_probabilities(run, block)[2].max() for block in run.ks), default=0.0)


def r_hats(run: Run) -> dict[str, float]:
    """For what means the same under any labelling: each k, the likelihood and the shared sites."""
    found = {_k_name(block): split_r_hat(ks[:, :, 0]) for block, ks in run.ks.items()}
    found["the log-likelihood"] = split_r_hat(run.log_likelihood[:, :, 0])
    for name, values in run.draws.shared.items():
        numbers = (
            np.asarray(values).reshape(*values.shape[:2], values[0, 0].size).transpose(2, 0, 1)
        )
        # With few draws a population, R-hat is too noisy to take the largest of many.
        if values.shape[1] >= _LEAST_SWEEPS and len(numbers):
            stride = -(-len(numbers) // _NUMBERS_PER_SITE)
            found[name] = max(split_r_hat(series) for series in numbers[::stride])
    return found


def warmed_up(run: Run) -> bool:
    return max(r_hats(run).values()) <= _WARMED_UP_R_HAT


def doubts(run: Run) -> list[str]:
    """The reasons to say that the run has not converged."""
    found = []
    if len(run.round_trips) < 2:
        found.append("one population has no other to be checked against")
    if run.sweeps < _LEAST_SWEEPS:
        return [*found, f"{run.sweeps} sweeps are too few to judge"]
    name, worst = max(r_hats(run).items(), key=lambda item: item[1])
    if worst > MAX_R_HAT:
        found.append(f"the populations disagree on {name} (R-hat {worst:.3f}, above {MAX_R_HAT})")
    if (error := largest_error(run)) > MAX_ERROR:
        found.append(f"a standard error of p(k) is {error:.3f}, above {MAX_ERROR}")
    return found


def advice(run: Run) -> list[str]:
    """What to do about the doubts, as sentences with settings in backticks."""
    if not doubts(run):
        return []
    if len(run.round_trips) < 2:
        return ["Use several `populations`."]
    if len(run.ladder.inverse_temperatures) > 1 and not run.round_trips.any():
        return ["No state made a round trip of the ladder: give the `ladder` more rungs."]
    return ["Run for longer, with more `sweeps` or `seconds`."]


def precise_to(run: Run, tolerance: float) -> bool:
    """Whether a run of no set length may stop."""
    return largest_error(run) <= tolerance and not doubts(run)


def cautions(run: Run, bounded_blocks: tuple[str, ...] = ()) -> Iterator[str]:
    """Warnings that stand even for a converged run. In `bounded_blocks`, k_max is no cut-off."""
    for block in run.ks:
        ks, probabilities, _ = k_probabilities(run, block)
        cut_off = ks[-1] == len(run.subject.log_k_priors[block]) - 1 and len(ks) > 1
        cut_off = cut_off and ks[-1] > 1  # None or one is a yes-or-no question.
        if cut_off and block not in bounded_blocks and probabilities[-1] > _MASS_AT_K_MAX:
            yield (
                f"{probabilities[-1]:.1%} of the posterior of {_k_name(block)} is at "
                f"k_max = {ks[-1]}, which may be cutting it off. Raise k_max, unless that limit "
                "is part of your prior."
            )
    invalid = sum(int(tally.invalid.sum()) for tally in run.tallies.values())
    if invalid:
        proposed = sum(int(tally.proposed.sum()) for tally in run.tallies.values())
        yield f"{invalid:,} of {proposed:,} proposals had a NaN density and were rejected."


def _k_name(block: str) -> str:
    return "k" if block == "k" else f"the number of {block}"
