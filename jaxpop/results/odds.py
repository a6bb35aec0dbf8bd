"""Bayes factors between values of k, and the evidence of each k.

The cold chain's visits give the odds of the k's that it reaches. Where a run has a flat chain, its
jumps give the rest: in equilibrium, p(k) × (rate of jumps up from k) = p(k + 1) × (rate back).
"""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpop.population.flat_chain import CROSSINGS
from jaxpop.results.agreement import standard_error
from jaxpop.running.run import Run

# Fewer jumps than this each way, or jumps or visits of fewer populations, give no usable error.
_FEWEST_JUMPS, _FEWEST_POPULATIONS = 20, 4
# A chain is trapped at a k if it spent this share of its steps there, and left this many times
# more seldom than the liveliest chain. At a k of less than the remote share of the posterior, that
# chain's rate counts as at least the least one.
_TRAPPED_SHARE, _TRAPPED_SLOWER, _REMOTE, _LEAST_RATE = 0.5, 20, 0.01, 0.01
# Two estimates contradict each other beyond this many errors; by this many nats, with a warning.
_CONTRADICTION, _WORTH_A_WARNING = 4.0, 1.0
_FENCED = 10.0  # nats
# In a run's context, as JSON by block: the two rows of `prior_corrections`.
K_PRIOR_CORRECTIONS = "k_prior_corrections"


class Estimates(NamedTuple):
    """Logs by k, [k_max + 1], and their standard errors. NaN where the run cannot tell."""

    values: np.ndarray
    errors: np.ndarray

    @classmethod
    def unknown(cls, size: int) -> "Estimates":
        return cls(*np.full((2, size), np.nan))

    def or_better(self, *others: "Estimates") -> "Estimates":
        """The most precise. Where another contradicts it, its error is their distance."""
        best = self
        for other in others:
            better = np.isnan(best.values) | (other.errors < best.errors)
            best = Estimates(*np.where(better, other, best))
        distances = [best.contradictions(other) for other in (self, *others)]
        return Estimates(best.values, np.max([best.errors, *distances], axis=0))

    def contradictions(self, other: "Estimates") -> np.ndarray:
        """The distances that the errors do not explain, and 0 elsewhere."""
        distances = np.abs(self.values - other.values)
        explained = _CONTRADICTION * np.hypot(self.errors, other.errors)
        return np.where(distances > explained, distances, 0)

    def against(self, k: int) -> "Estimates":
        return self.plus(-self.values[k], self.errors[k])

    def plus(self, value: Any, error: Any) -> "Estimates":
        return Estimates(self.values + value, np.hypot(self.errors, error))


def log_bayes_factors(run: Run, block: str, against: int) -> Estimates:
    """From visits or jumps, and from separate evidences where those are more precise."""
    evidences = _separate_evidences(run, block), anchored_evidence(run, block)
    found = linked_factors(run, block, against).or_better(*(e.against(against) for e in evidences))
    shifts, errors = prior_corrections(run, block)
    others = np.arange(len(shifts)) != against
    changes = shifts[against] - shifts, np.hypot(errors, errors[against])
    return found.plus(*np.where(others, changes, 0))


def prior_corrections(run: Run, block: str) -> Estimates:
    """What to add to the run's table of log p(k), which under a hyperprior is an estimate."""
    known = json.loads(str(run.subject.context.get(K_PRIOR_CORRECTIONS, "{}")))
    exact = np.zeros((2, len(run.subject.log_k_priors[block])))
    return Estimates(*np.array(known.get(block, exact), float))


def cautions(run: Run, block: str, name: str) -> Iterator[str]:
    """Where the flat chain, or a separate evidence, is not to be trusted. p(k) rests on neither."""
    if CROSSINGS not in run.counts:
        return
    trapped = _trapped(run)
    if len(ks := np.flatnonzero(trapped.any(axis=0))):
        yield (
            f"In {trapped.any(axis=1).sum()} of {len(trapped)} populations, the chain that "
            f"measures Bayes factors was trapped with {name} at {', '.join(map(str, ks))}. Its "
            "jumps there are left out, so some Bayes factors may be missing."
        )
    if run.findings.get("log_evidence_at") and run.ks[block].size:
        against = int(np.bincount(run.ks[block][:, :, 0].ravel()).argmax())
        separate = _separate_evidences(run, block).against(against)
        distances = linked_factors(run, block, against).contradictions(separate)
        if distances.max() > _WORTH_A_WARNING:
            yield (
                f"Two estimates of the log Bayes factor of {name} = {distances.argmax()} differ by "
                f"{distances.max():.1f}, so one of them has missed a mode. Its error is widened to "
                "match. For a closer one, compare the evidences of runs with k fixed."
            )


def unweighed(run: Run) -> tuple[str, int] | None:
    """The first block, and a k just above the posterior's that chains could not leave or reach.

    Warm-up then weights the flat chain away from it, as if it were far the likelier.
    """
    if CROSSINGS not in run.counts or not (block := next(iter(run.ks), "")):
        return None
    cold, log_prior = run.ks[block][:, :, 0], run.subject.log_k_priors[block]
    visitors = np.array([(cold == k).any(axis=1).sum() for k in range(len(log_prior))])
    with np.errstate(invalid="ignore"):
        fenced = np.diff(log_prior - _flat_weights(run, block)) > _FENCED
    ks = np.flatnonzero(fenced & (visitors[:-1] > 0) & (2 * visitors[1:] < len(cold)))
    return (block, int(ks[0]) + 1) if len(ks) else None


def linked_factors(run: Run, block: str, against: int) -> Estimates:
    visits, jumps = _from_visits(run, block, against), _from_jumps(run, block, against)
    # The jumps include the cold chain's, and their error is sound for a k that is seldom visited.
    return Estimates(*np.where(np.isnan(jumps.values), visits, jumps))


def anchored_evidence(run: Run, block: str) -> Estimates:
    """log Z(k), from the k's whose evidence warm-up found by importance sampling."""
    separate = _separate_evidences(run, block)
    linked = (
        linked_factors(run, block, int(k)).plus(separate.values[k], separate.errors[k])
        for k in np.flatnonzero(np.isfinite(separate.values))
    )
    return separate.or_better(*linked)


def _separate_evidences(run: Run, block: str) -> Estimates:
    found = Estimates.unknown(len(run.subject.log_k_priors[block]))
    if block == next(iter(run.ks)):
        for k, (value, error) in run.findings.get("log_evidence_at", {}).items():
            found.values[int(k)], found.errors[int(k)] = value, error
        if CROSSINGS in run.counts:
            # An evidence has missed the mode that traps, unless it is so large as to explain that.
            trapped, masses = _trapped(run).any(axis=0), found.values + _flat_weights(run, block)
            usual = np.max(masses, where=~trapped & np.isfinite(masses), initial=-np.inf)
            missed = trapped & ~(np.isfinite(usual) & (masses > usual + np.log(_TRAPPED_SLOWER)))
            found.values[missed] = found.errors[missed] = np.nan
    return found


def _flat_weights(run: Run, block: str) -> np.ndarray:
    """With no warm-up they are the prior's."""
    return np.array(run.findings.get("log_k_weights", run.subject.log_k_priors[block]), float)


def _trapped(run: Run) -> np.ndarray:
    """[populations, k]: where a flat chain sat in a mode that jumps hardly leave.

    The share of the chains that do so tells where they started, and not what the mode weighs.
    """
    cold, flat = np.moveaxis(run.counts[CROSSINGS].astype(float), 1, 0)
    steps, exits = flat[:, 0], flat[:, 1] + flat[:, 2]
    # The liveliest chain's rate, less two of its errors.
    rates = (np.maximum(np.sqrt(exits) - 1, 0) ** 2 / np.maximum(steps, 1)).max(axis=0)
    # Where the posterior is not, every chain may be trapped.
    remote = cold[:, 0].sum(axis=0) < _REMOTE * cold[:, 0].sum()
    expected = np.maximum(rates, _LEAST_RATE * remote) * steps
    stayed = steps > _TRAPPED_SHARE * steps.sum(axis=1, keepdims=True)
    return stayed & (expected > _TRAPPED_SLOWER * np.maximum(exits, 2))


def _from_visits(run: Run, block: str, against: int) -> Estimates:
    cold, log_prior = run.ks[block][:, :, 0], run.subject.log_k_priors[block]
    p = np.bincount(cold.ravel(), minlength=len(log_prior)) / cold.size
    found = Estimates.unknown(len(p))
    for k in np.flatnonzero(p) if p[against] else ():
        # A lone visitor may be a straggler from warm-up, however improbable its k.
        if k != against and (cold == k).any(axis=1).sum() < min(_FEWEST_POPULATIONS, len(cold) / 2):
            continue
        found.values[k] = np.log(p[k] / p[against]) - (log_prior[k] - log_prior[against])
        found.errors[k] = standard_error((cold == k) / p[k] - (cold == against) / p[against])
    return found


def _from_jumps(run: Run, block: str, against: int) -> Estimates:
    """With errors by the jackknife over populations."""
    log_prior = run.subject.log_k_priors[block].astype(float)
    if CROSSINGS not in run.counts or block != next(iter(run.ks)):
        return Estimates.unknown(len(log_prior))
    each = run.counts[CROSSINGS].astype(float)
    log_weights = np.stack([log_prior, _flat_weights(run, block)])
    # The whole run, then the run less each population: [replicates, chains, k].
    steps, rises, falls = np.moveaxis(each.sum(axis=0) - np.insert(each, 0, 0, axis=0), 2, 0)
    jumps = np.minimum(rises[0, :, :-1], falls[0, :, 1:])
    crossers = ((each[:, :, 1, :-1] > 0) & (each[:, :, 2, 1:] > 0)).sum(axis=0)
    usable = (jumps >= _FEWEST_JUMPS) & (crossers >= max(min(_FEWEST_POPULATIONS, len(each)), 2))
    trapped = np.asarray(_trapped(run).any(axis=0))
    usable[1] &= ~(trapped[:-1] | trapped[1:])
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.log(rises / steps)[..., :-1] - np.log(falls / steps)[..., 1:]
        ratios = np.where(usable, ratios - np.diff(log_weights), 0)
        ratios = (ratios * jumps).sum(axis=1) / (usable * jumps).sum(axis=0)
    up, down = ratios[:, against:], -ratios[:, :against][:, ::-1]
    factors = np.hstack([down.cumsum(axis=1)[:, ::-1], np.zeros((len(up), 1)), up.cumsum(axis=1)])
    if np.isfinite(factors[0]).sum() == 1:
        return Estimates.unknown(len(log_prior))
    return Estimates(factors[0], np.sqrt((len(each) - 1) * factors[1:].var(axis=0)))
