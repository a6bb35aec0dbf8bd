"""A whole run: warm-up, then sampling for a length or until the answer is good enough."""

import math
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from tqdm import TqdmWarning

from jaxpop.population.ladder import Ladder
from jaxpop.running import audits
from jaxpop.running.chunk import Kernel
from jaxpop.running.devices import Placement, moved_here, working_on
from jaxpop.running.hosts import leaders
from jaxpop.running.pacing import Pace
from jaxpop.running.populations import Populations
from jaxpop.running.record import Record
from jaxpop.running.recorder import TRACE_POINTS, Recorder
from jaxpop.running.run import ModelFacts, Run
from jaxpop.running.settings import Settings
from jaxpop.running.storage.checkpoints import Checkpoints, Saved
from jaxpop.running.storage.identity import identity_of
from jaxpop.running.warmup import pilot, tuning
from jaxpop.running.warmup.progress import Progress

# In a notebook without ipywidgets, tqdm warns and then draws a text bar, which serves as well.
with warnings.catch_warnings(action="ignore", category=TqdmWarning):
    from tqdm.auto import tqdm

_CHECK_GROWTH = 1.25
# Of each population, in a round of warm-up.
_ROUND_TRACE, _JUDGED_DRAWS, _LEARNT_DRAWS = 1024, 128, 32


class Judge(NamedTuple):
    """What a run of no set length asks about its draws."""

    warmed_up: Callable[[Run], bool]
    finished: Callable[[Run], bool]
    standing: Callable[[Run], str] = lambda run: ""  # how far it is from finished


class _Stop(Exception):
    """Ctrl-C was pressed, and the chunk in hand is recorded and saved."""


class Driver:
    """Runs `settings.populations` populations on each of `ladders`, as one compiled program."""

    def __init__(
        self,
        kernel: Kernel,
        ladders: Sequence[Ladder],
        key: Array,
        subject: ModelFacts,
        settings: Settings,
        judge: Judge,
    ) -> None:
        self.kernel, self.ladders, self.key = kernel, list(ladders), key
        self.subject, self.settings, self.judge = subject, settings, judge
        self.placement = Placement(settings.populations * len(ladders), settings.devices)
        self.pace = Pace(self.placement, settings.save_every)
        self.checkpoints: Checkpoints | None = None

    def run(self) -> list[Run]:
        """One run for each ladder. If a shortcut fails its check, all start again without it."""
        with working_on(self.settings.devices):
            asked, dropped = moved_here(self.kernel), []  # type: ignore[var-annotated]
            while True:
                try:
                    return self._attempt(asked, dropped)
                except audits.ShortcutFailed as failure:
                    dropped = [*self.progress.dropped, list(failure.args)]
                    self.pace = Pace(self.placement, self.settings.save_every)

    def _attempt(self, asked: Kernel, dropped: list[list[str]]) -> list[Run]:
        settings, saved = self.settings, None
        with ExitStack() as stack:
            if settings.out is not None:
                identity = identity_of(asked, self.ladders[0], self.key, settings)
                self.checkpoints = stack.enter_context(
                    Checkpoints(settings.out, self.placement, self.subject, asked, identity)
                )
                # Unopened, it writes over the attempt before.
                saved = None if dropped else self.checkpoints.open(settings.resume)
            dropped = saved.progress.dropped if saved else dropped
            self.kernel = audits.without(asked, dropped)
            with self._notice("compiling, which may take a minute the first time"):
                self._begin(saved, dropped)
            try:
                with self.pace.catching_ctrl_c():
                    self._warm_up()
                    self._sample()
            except _Stop:
                if self.progress.stage != "sampling":
                    raise KeyboardInterrupt from None
                return [replace(run, interrupted=True) for run in self._runs()]
            return self._runs()

    def _begin(self, saved: Saved | None, dropped: list[list[str]]) -> None:
        settings = self.settings
        self.progress = progress = saved.progress if saved else self._first_progress()
        progress.dropped = dropped
        traced, draws = (min(2 * least, settings.sweeps or 2 * least) for least in self._to_keep)
        self.populations = Populations(
            self.kernel, progress.ladders, self.placement, (traced, draws)
        )
        self.recorder = self._recorder(saved.record if saved else None)
        if self.checkpoints and saved:
            self.populations.restore(self.checkpoints.snapshot_in(saved, self.populations.shapes))
            self.populations.use_kernel(tuning.kernel_at(progress, self.kernel))
            self._prepare_revisions()
        else:
            self.populations.start(self.key, self._prepare_revisions)
            if self.checkpoints:
                self.checkpoints.save(progress, self.recorder.record, self.populations.snapshot())
        progress.seconds["compile"] += self.pace.lap()

    def _prepare_revisions(self) -> None:
        if self.kernel.reviser is not None and self.progress.stage != "sampling":
            self.kernel.reviser.prepare(self.kernel.model)

    def _first_progress(self) -> Progress:
        progress = tuning.first_progress(self.kernel, self.ladders, self.settings)
        if any(ladder.pilot for ladder in self.ladders):
            scouts = [pilot.scouting(ladder, self.subject.log_k_priors) for ladder in self.ladders]
            key, settings = jax.random.fold_in(self.key, 2**31), pilot.pilot_settings(self.settings)
            runs = Driver(self.kernel, scouts, key, self.subject, settings, self.judge).run()
            if runs[0].interrupted:
                raise KeyboardInterrupt
            progress.ladders = [
                pilot.with_chosen_ranges(ladder, run) if ladder.pilot else ladder
                for ladder, run in zip(self.ladders, runs, strict=True)
            ]
            taken = runs[0].seconds["warmup"] + runs[0].seconds["sampling"]
            progress.seconds.update(warmup=taken, compile=self.pace.lap() - taken)
            if progress.warmup_seconds is not None:
                progress.warmup_seconds += taken
        return progress

    def _warm_up(self) -> None:
        progress = self.progress
        if progress.stage == "sampling":
            return
        done = progress.warmup + self.recorder.record.sweeps
        with self._bar(done, progress.warmup_sweeps) as bar:
            while progress.stage != "sampling":
                self._advance(bar, *progress.round_limits())
                self._end_round()
        self.populations.end_warmup()
        progress.seconds["warmup"] += self.pace.lap()

    def _end_round(self) -> None:
        progress, sweeps = self.progress, self.recorder.record.sweeps
        self._audit()
        judged = progress.until_agreed and progress.stage == "adapting"
        agreed = judged and progress.warmup + sweeps >= progress.least_warmup
        agreed = agreed and all(map(self.judge.warmed_up, self._runs()))
        if progress.tuning and tuning.worth_tuning_on(progress, sweeps):
            runs = self._runs()
            even = tuning.retune(progress, runs, self.kernel, self.ladders)
            tuned = progress.ladders, progress.log_pseudo_prior
            progress.ladders, progress.log_pseudo_prior = leaders(self.placement, tuned)
            revisions = tuning.revise(progress, runs, self.kernel, self.populations, last=False)
            agreed &= tuning.is_done(even, revisions)
            learnt_tunings = [tuning.learnt_tunings(self.kernel, run) for run in runs]
            self.populations.use_tunings(leaders(self.placement, learnt_tunings))
            self.populations.use_ladders(progress.ladders)
            self.populations.use_kernel(tuning.kernel_at(progress, self.kernel))
        progress.seconds["warmup"] += self.pace.lap()
        progress.end_round(sweeps, leaders(self.placement, agreed))
        if progress.stage == "sampling" and sweeps and self.kernel.reviser is not None:
            tuning.revise(progress, self._runs(), self.kernel, self.populations, last=True)
        self.recorder = self._recorder()

    def _sample(self) -> None:
        settings, record = self.settings, self.recorder.record
        seconds = (settings.seconds or settings.max_seconds) - self.progress.seconds["warmup"]
        with self._bar(record.sweeps, settings.sweeps) as bar:
            if settings.sweeps is not None:
                self._advance(bar, settings.sweeps, math.inf)
            elif settings.seconds is not None:
                self._advance(bar, math.inf, seconds)
            else:
                # Checks fall at set sweeps, so a seed gives the same run on a faster machine.
                check = self.progress.first_check
                while True:
                    self._advance(bar, check, seconds)
                    if record.sweeps < check or (record.sweeps == check and self._finished()):
                        break
                    if self._shown:
                        bar.set_postfix_str(self.judge.standing(self._runs()[0]))
                    check = int(check * _CHECK_GROWTH)
        self._audit()
        self._save()

    def _audit(self) -> None:
        audits.audit(self.kernel, self.populations)

    def _finished(self) -> bool:
        return leaders(self.placement, all(map(self.judge.finished, self._runs())))

    def _advance(self, bar: tqdm, sweeps: float, seconds: float) -> None:
        """Go on until the recorder holds `sweeps` or the phase has taken `seconds`."""
        pace, recorder, record = self.pace, self.recorder, self.recorder.record
        spent, phase = self.progress.seconds, self.progress.phase
        spent[phase] += pace.lap()
        while record.sweeps < sweeps and (spent[phase] < seconds or not record.sweeps):
            if not self.populations.compiled:
                self.populations.compile()
                spent["compile"] += pace.lap()
            length = min(pace.chunk_length(seconds - spent[phase]), sweeps - record.sweeps)
            due = audits.next_due(self.kernel, record.sweeps) if phase == "sampling" else math.inf
            stretches = recorder.plan(int(min(length, due - record.sweeps)))
            recorder.add(stretches, *self.populations.advance(stretches))
            length, taken = int(stretches.sum()), pace.lap()
            spent[phase] += taken
            pace.chunk_took(length, taken)
            bar.update(length)
            if record.sweeps == due:
                self._audit()
                spent[phase] += pace.lap()
            stopping = pace.interrupted
            if stopping or pace.save_is_due:
                self._save()
            if stopping:
                raise _Stop

    def _save(self) -> None:
        progress, record = self.progress, self.recorder.record
        if self.checkpoints is None or self.checkpoints.holds(progress, record):
            return
        progress.seconds[progress.phase] += self.pace.lap()
        self.checkpoints.save(progress, record, self.populations.snapshot())
        self.pace.save_took(taken := self.pace.lap())
        progress.seconds[progress.phase] += taken
        progress.seconds["saving"] = progress.seconds.get("saving", 0.0) + taken

    @property
    def _to_keep(self) -> tuple[int, int]:
        """The least traced sweeps and draws of each population."""
        traced = -(-TRACE_POINTS // self.placement.count)
        # The verdict needs a few of each population, however many there are.
        return traced, max(4, -(-self.settings.draws // self.settings.populations))

    def _recorder(self, record: Record | None = None) -> Recorder:
        if self.progress.stage == "sampling":
            return Recorder(*self._to_keep, record)
        if self.progress.until_agreed:
            return Recorder(_ROUND_TRACE, _JUDGED_DRAWS, record)
        return Recorder(_ROUND_TRACE, _LEARNT_DRAWS if self.kernel.learners else 1, record)

    def _runs(self) -> list[Run]:
        each, device = self.settings.populations, self.placement.description
        return [
            self.recorder.record.to_run(
                self.subject,
                self.progress.facts(index, device),
                np.s_[index * each : (index + 1) * each],
            )
            for index in range(len(self.ladders))
        ]

    @property
    def _shown(self) -> bool:
        if self.settings.progress is not None:
            return self.settings.progress
        return self.placement.leads and (sys.stderr.isatty() or "ipykernel" in sys.modules)

    def _notice(self, text: str) -> tqdm:
        return tqdm(desc=text, bar_format="{desc}", disable=not self._shown, leave=False)

    def _bar(self, done: int, total: int | None) -> tqdm:
        return tqdm(
            desc=self.progress.phase,
            initial=done,
            total=total,
            unit=" sweeps",
            disable=not self._shown,
            leave=False,
        )
