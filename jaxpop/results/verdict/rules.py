"""The doubts about a run, each with its cause, and the rules that end warm-up and sampling."""

import weakref
from collections.abc import Iterator
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpop.results import odds
from jaxpop.results.verdict.comparison import MAX_NESTED_R_HAT, Comparison
from jaxpop.results.verdict.peak import Peak, peak_of
from jaxpop.results.verdict.probabilities import largest_error
from jaxpop.results.verdict.quantities import k_name, quantities_of
from jaxpop.results.verdict.stillness import still_sites
from jaxpop.running.run import Run

MAX_R_HAT = 1.05
MAX_ERROR = 0.02
LEAST_SWEEPS = 100
# Of anything but k, whose errors are judged directly. The first is Vehtari et al.'s. A run that
# may stop at any of many checks needs more, so as not to stop on a lucky one.
_LEAST_EFFECTIVE, _EFFECTIVE_TO_STOP = 400, 1000
_WARMED_UP_R_HAT, _STUCK_R_HAT = 1.1, 1.3
_LISTED = 5


class Cause(Enum):
    ALONE = auto()  # one population
    THINNED = auto()  # too few draws were kept
    STUCK = auto()  # populations in different modes
    UNSETTLED = auto()  # the start is not forgotten
    UNSEARCHED = auto()  # warm-up left a search unfinished, or a k unweighed
    STILL = auto()  # a continuous site has one value in every draw
    SHORT = auto()  # mixing, but not yet enough


class Doubt(NamedTuple):
    cause: Cause
    text: str
    longer: float = 4.0  # how many times longer a run might clear it


class Findings(NamedTuple):
    doubts: list[Doubt]
    r_hats: dict[str, float]
    effective_draws: float
    peak: Peak | None


def doubts(run: Run) -> list[str]:
    """The reasons to say that the run has not converged."""
    return [doubt.text for doubt in findings(run).doubts]


def r_hats(run: Run) -> dict[str, float]:
    """The larger of plain and folded split R-hat, for each quantity that is compared."""
    return dict(findings(run).r_hats)


def warmed_up(run: Run) -> bool:
    """Whether a round of warm-up found the populations in the same places.

    One that left for a rare mode during the round has forgotten its start, so none waits for it.
    """
    inquiry = _Inquiry(run)
    apart = inquiry.unweighed_peak() or inquiry.disagreement(_WARMED_UP_R_HAT, throughout=True)
    return bool(inquiry.judged) and not apart


def precise_to(run: Run, tolerance: float) -> bool:
    """Whether a run of no set length may stop."""
    if not largest_error(run) <= tolerance:
        return False
    found = findings(run)
    # As many draws as would give any probability to within the tolerance, up to a point.
    needed = min(0.25 / tolerance**2, _EFFECTIVE_TO_STOP)
    # No amount of sampling would finish a search, or free a site.
    curable = [d for d in found.doubts if d.cause not in (Cause.UNSEARCHED, Cause.STILL)]
    return not curable and found.effective_draws >= needed


_findings: dict[int, Findings] = {}


def findings(run: Run) -> Findings:
    """Worked out once for a run, which a report asks about many times."""
    if id(run) not in _findings:
        inquiry = _Inquiry(run)
        by_name = {each.name: each.r_hat for each in inquiry.comparisons}
        by_name |= dict.fromkeys(inquiry.still, np.inf)
        found = Findings(list(inquiry.doubts()), by_name, inquiry.slowest[0], inquiry.peak)
        _findings[id(run)] = found
        weakref.finalize(run, _findings.pop, id(run), None)
    return _findings[id(run)]


def listed(populations: np.ndarray, among: int) -> str:
    """Such as "populations 3 and 17 of 128", counted from 0 as the arrays are."""
    names = [str(index) for index in populations[:_LISTED]]
    if len(populations) > _LISTED:
        return f"{len(populations)} of {among} populations ({', '.join(names)}, ...)"
    if len(names) == 1:
        return f"population {names[0]} of {among}"
    return f"populations {', '.join(names[:-1])} and {names[-1]} of {among}"


class _Inquiry:
    def __init__(self, run: Run) -> None:
        self.run, self.populations = run, len(run.round_trips)
        quantities = quantities_of(run)
        numbers = sum(quantity.chosen_from for quantity in quantities)
        self.comparisons = [Comparison(quantity, numbers) for quantity in quantities]
        self.judged = [each for each in self.comparisons if each.comparable]
        self.peak = peak_of(run.log_likelihood[:, :, 0])
        self.still = still_sites(run)

    def doubts(self) -> Iterator[Doubt]:
        if self.populations < 2:
            yield Doubt(Cause.ALONE, "one population has no other to be checked against")
        for block, tried in self.run.findings.get("unfinished_searches", {}).items():
            text = (
                f"the search for components of {block!r} was still finding new peaks after "
                f"{tried:,} tries, so it may have missed one"
            )
            yield Doubt(Cause.UNSEARCHED, text)
        if unweighed := odds.unweighed(self.run):
            block, k = unweighed
            text = f"warm-up found a state with {k_name(block)} at {k} that no jump could weigh"
            yield Doubt(Cause.UNSEARCHED, text)
        if self.run.sweeps < LEAST_SWEEPS:
            yield Doubt(Cause.SHORT, f"{self.run.sweeps} sweeps are too few to judge")
            return
        for site in self.still[:1]:
            text = (
                f"{site} has the same value in every draw, so it is stuck at an edge or finer "
                "than floats resolve: rescale it, or pass float64=True"
            )
            yield Doubt(Cause.STILL, text)
        if unjudged := [each.name for each in self.comparisons if not each.comparable]:
            yield Doubt(Cause.THINNED, f"too few draws were kept to check {unjudged[0]}")
        # The first says it best: the others would follow from it.
        difference = self.disagreement(MAX_R_HAT) or self.memory_of_start() or self.slowness()
        yield from filter(None, [difference, self.unweighed_peak()])
        if (error := largest_error(self.run)) > MAX_ERROR:
            text = f"a standard error of p(k) is {error:.3f}, above {MAX_ERROR}"
            yield Doubt(Cause.SHORT, text, (2 * error / MAX_ERROR) ** 2)

    def disagreement(self, limit: float, throughout: bool = False) -> Doubt | None:
        strays = [(each.name, each.strays(throughout)) for each in self.judged]
        strays = [(name, found) for name, found in strays if len(found)]
        if differing := [each for each in self.judged if each.disagrees(limit)]:
            worst = max(differing, key=lambda each: each.r_hat)
            # Where k differs, all else will.
            named = differing[0] if differing[0].is_k else worst
            cause = Cause.STUCK if strays or worst.r_hat > _STUCK_R_HAT else Cause.SHORT
            if not strays and worst.drifts():
                cause = Cause.UNSETTLED
            text = f"the populations disagree on {named.name} (R-hat {named.r_hat:.3f}, above "
            return Doubt(cause, f"{text}{limit})", 2 * (worst.r_hat**2 - 1) / (limit**2 - 1))
        if strays:
            name, found = strays[0]
            text = f"{listed(found, self.populations)} stayed apart from the others in {name}"
            return Doubt(Cause.STUCK, text)
        return None

    def memory_of_start(self) -> Doubt | None:
        for each in self.judged:
            if each.drifts():
                return Doubt(Cause.UNSETTLED, f"{each.name} is still drifting")
            if (nested := each.nested_r_hat()) > MAX_NESTED_R_HAT:
                return Doubt(
                    Cause.UNSETTLED,
                    f"{each.name} still depends on where a population started (nested R-hat "
                    f"{nested:.3f}, above {MAX_NESTED_R_HAT})",
                )
        return None

    @cached_property
    def slowest(self) -> tuple[float, str]:
        others = [(each.effective_draws, each.name) for each in self.judged if not each.is_k]
        return min(others, default=(np.inf, ""))

    def slowness(self) -> Doubt | None:
        draws, name = self.slowest
        if draws >= _LEAST_EFFECTIVE:
            return None
        text = f"{name} has about {int(draws)} effective draws, under {_LEAST_EFFECTIVE}"
        return Doubt(Cause.SHORT, text, 2 * _LEAST_EFFECTIVE / draws)

    def unweighed_peak(self) -> Doubt | None:
        if self.peak is None or self.peak.weighed:
            return None
        return Doubt(
            Cause.STUCK,
            f"only {listed(self.peak.finders, self.populations)} found the best mode, whose "
            f"log-likelihood is {self.peak.height:,.1f} above the others' best",
        )
