"""What changes between two rounds of warm-up: the ladders, a pseudo-prior, what moves learn."""

from dataclasses import replace

import jax
import numpy as np

from jaxpop.core.state import PyTree
from jaxpop.population.ladder import Ladder
from jaxpop.population.state import STAGES, PopulationMove, PopulationState, Revision, Round
from jaxpop.population.tempering import TemperingKernel
from jaxpop.running.chunk import Kernel
from jaxpop.running.hosts import leaders
from jaxpop.running.populations import Populations
from jaxpop.running.run import Run
from jaxpop.running.settings import Settings
from jaxpop.running.warmup.ladder_tuning import gap_lengths, respaced, rungs_needed, swap_rates
from jaxpop.running.warmup.progress import LEAST_TO_LEARN_FROM, Progress
from jaxpop.running.warmup.pseudo_prior import flattened

# Gaps whose lengths differ by this much differ by at most 0.1 in their swap rates.
_EVEN_LENGTHS = 0.18
_EVEN_SHARES = 2.0
# After this many sweeps, a warm-up of no set length stops waiting for an even ladder.
_PATIENCE = 2400


def first_progress(kernel: Kernel, ladders: list[Ladder], settings: Settings) -> Progress:
    weights, tunes = None, any(ladder.tune for ladder in ladders)
    if isinstance(kernel, TemperingKernel):
        weights, tunes = np.asarray(kernel.log_pseudo_prior).tolist(), kernel.adapts
    learns = bool(kernel.learners) or kernel.reviser is not None
    progress = Progress.at_start(ladders, weights, tunes or learns, settings)
    if kernel.reviser is not None:
        progress.least_warmup = kernel.reviser.least_warmup or progress.least_warmup
    return progress


def worth_tuning_on(progress: Progress, sweeps: int) -> bool:
    """False if the clock cut a round so short that the one before it knew more."""
    return 2 * sweeps >= progress.warmup


def learnt_tunings(kernel: Kernel, run: Run) -> dict[str, PyTree]:
    """By name, the tuning of each move that learns from a round's draws."""
    if not kernel.learners or run.sweeps < LEAST_TO_LEARN_FROM:
        return {}
    # Of a simulated-tempering chain's draws, those on the coldest rung that any reached.
    levels = np.zeros((len(run.round_trips), len(run.draw_sweeps)))
    levels = levels if run.levels is None else run.levels.draws
    draws = jax.tree.map(lambda leaf: leaf[levels == levels.min()], run.draws)
    return {name: move.learn(kernel.model, draws) for name, move in kernel.learners.items()}


def revise(
    progress: Progress, runs: list[Run], kernel: Kernel, populations: Populations, last: bool
) -> list[Revision]:
    """Let the kernel's reviser, if it has one, change each ladder's populations."""
    if (reviser := kernel_at(progress, kernel).reviser) is None:
        return []
    keys, states = populations.snapshot()
    each, done = len(keys) // len(runs), int(states.sweep[0])
    revisions = []
    for index, run in enumerate(runs):
        own = np.s_[index * each : (index + 1) * each]
        generator = np.random.default_rng([*keys[0].tolist(), done])
        rates, known = swap_rates(run.ladder, run.log_likelihood), progress.findings.get(str(index))
        trips = int(run.round_trips.sum())
        finished = Round(run.sweeps, done, last, rates, trips, generator, known or {})
        members = jax.tree.map(lambda leaf, own=own: leaf[own], states)
        revisions.append(reviser.revise(kernel.model, members, finished))
        progress.findings[str(index)] = revisions[-1].findings
    revised = jax.tree.map(
        lambda old, *parts: np.concatenate(parts).astype(old.dtype),
        states,
        *(revision.states for revision in revisions),
    )
    # Ladders that are compared share one program, so all have the moves that any has called for.
    reached = {
        stage: True for own in progress.findings.values() for stage in STAGES if stage in own
    }
    progress.findings = {name: own | reached for name, own in progress.findings.items()}
    if (
        len(runs) == 1
        and revisions[0].wants_rungs
        and revised.tuning.keys() == {reviser.memory_name}
    ):
        progress.ladders[0], revised = _lengthened(progress.ladders[0], runs[0], reviser, revised)
    apart = any(revision.apart for revision in revisions)
    revised, progress.findings, progress.ladders, progress.apart = leaders(
        populations.placement, (revised, progress.findings, progress.ladders, apart)
    )
    populations.restore((keys, revised))
    return revisions


def _lengthened(
    ladder: Ladder, run: Run, reviser: PopulationMove, states: PopulationState
) -> tuple[Ladder, PopulationState]:
    """The default ladder, with as many rungs as swaps need. Each new one copies a neighbour."""
    count = rungs_needed(run.ladder, run.log_likelihood)
    if ladder.tune != "rejection" or len(ladder) != len(Ladder.tuned()) or count <= len(ladder):
        return ladder, states
    measured = Ladder(run.ladder.inverse_temperatures, tune=ladder.tune)
    longer = respaced(measured, run.log_likelihood, ladder.inverse_temperatures[-1], count)
    old, new = (np.array(each.inverse_temperatures) for each in (run.ladder, longer))
    order = np.abs(new[:, None] - old).argmin(axis=1)
    own = reviser.on_rungs(states.tuning[reviser.memory_name], order)
    by_rung = states.chains, states.rungs, states.last_end
    chains, rungs, last_end = jax.tree.map(lambda leaf: leaf[:, order], by_rung)
    tuning = {reviser.memory_name: own}
    return longer, states._replace(chains=chains, rungs=rungs, last_end=last_end, tuning=tuning)


def is_done(even: bool, revisions: list[Revision]) -> bool:
    """Whether tuning may end, given what `retune` and `revise` returned.

    Rungs that rest give so few draws that their gaps would look uneven for thousands of sweeps.
    """
    rests = bool(revisions) and all(revision.ladder_rests for revision in revisions)
    return (even or rests) and all(revision.settled for revision in revisions)


def kernel_at(progress: Progress, kernel: Kernel) -> Kernel:
    """`kernel` with the moves, or the pseudo-prior, that warm-up has reached."""
    if not isinstance(kernel, TemperingKernel):
        return kernel.at_stage(progress.findings.get("0", {}))
    weights = np.array(progress.log_pseudo_prior, kernel.log_pseudo_prior.dtype)
    return replace(kernel, log_pseudo_prior=weights)


def retune(progress: Progress, runs: list[Run], kernel: Kernel, asked_for: list[Ladder]) -> bool:
    """Update `progress` from a round's `runs`. True if more rounds would gain little."""
    sweeps = runs[0].sweeps
    # The start of a round still shows the round before.
    settled = np.s_[:, len(runs[0].trace_sweeps) // 5 :]
    even = True
    for index, (run, ladder) in enumerate(zip(runs, list(progress.ladders), strict=True)):
        totals = run.log_likelihood[settled]
        if run.levels is not None and isinstance(kernel, TemperingKernel) and kernel.adapts:
            values, levels = np.array(ladder.inverse_temperatures), run.levels.trace[settled]
            progress.log_pseudo_prior = flattened(values, levels, totals).tolist()
            visits = np.bincount(levels.ravel(), minlength=len(values))
            even &= bool(visits.max() <= _EVEN_SHARES * visits.min())
        elif ladder.tune is not None:
            hottest = asked_for[index].inverse_temperatures[-1]
            progress.ladders[index] = respaced(ladder, totals, hottest)
            even &= bool(np.ptp(gap_lengths(ladder, totals, ladder.tune)) <= _EVEN_LENGTHS)
    return even or progress.warmup + sweeps >= _PATIENCE
