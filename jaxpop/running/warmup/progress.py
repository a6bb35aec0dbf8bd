"""How far a run has come, and how its warm-up is cut into rounds."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

from jaxpop.population.ladder import Ladder
from jaxpop.running.settings import LEAST_WARMUP, WARMUP_SHARE, Settings

# The rest of warm-up lets chains and step sizes settle on the final ladder.
_TUNING_SHARE = 0.85
_SHORTEST_ROUND = 4
LEAST_TO_LEARN_FROM = 30  # sweeps; shorter rounds show little but the starts
_FIRST_CHECK = 1000
# Times warm-up's share of `max_seconds`: draws of populations that are far apart would be wasted.
_WHILE_APART = 2.5
DROPPED = "dropped_shortcuts"  # in a run's findings


@dataclass
class Progress:
    """Warm-up's length is fixed when a run starts, so resuming with a new length changes no draw.

    Where something is tuned, each round is as long as all before it and ends in a retuning.
    """

    ladders: list[Ladder]
    log_pseudo_prior: list[float] | None
    tunes: bool
    warmup_sweeps: int | None
    warmup_seconds: float | None
    until_agreed: bool  # warm-up ends once the populations agree
    stage: str = "adapting"  # then "settling", if anything is tuned, and "sampling"
    warmup: int = 0  # the sweeps of finished rounds
    seconds: dict[str, float] = field(
        default_factory=lambda: {"compile": 0.0, "warmup": 0.0, "sampling": 0.0}
    )
    findings: dict[str, Any] = field(default_factory=dict)  # by the ladder's index, as text
    # Of each shortcut that failed its check: the move's name, the shortcut and the evidence.
    dropped: list[list[str]] = field(default_factory=list)
    least_warmup: int = LEAST_WARMUP  # where it ends once the populations agree
    apart: bool = False  # the populations were far apart in the last round

    @classmethod
    def at_start(
        cls,
        ladders: list[Ladder],
        log_pseudo_prior: list[float] | None,
        tunes: bool,
        settings: Settings,
    ) -> "Progress":
        sweeps, seconds = settings.warmup, None
        if sweeps is None and settings.sweeps is not None:
            sweeps = max(LEAST_WARMUP, int(settings.sweeps * WARMUP_SHARE))
        elif sweeps is None:
            seconds = (settings.seconds or settings.max_seconds) * WARMUP_SHARE
        tunes = tunes and (sweeps is None or sweeps * _TUNING_SHARE >= _SHORTEST_ROUND)
        until_agreed = sweeps is None and settings.open_ended
        return cls(list(ladders), log_pseudo_prior, tunes, sweeps, seconds, until_agreed)

    @property
    def tuning(self) -> bool:
        return self.tunes and self.stage == "adapting"

    @property
    def first_check(self) -> int:
        """The sweeps of sampling after which a run of no set length first asks if it is done."""
        if self.least_warmup < LEAST_WARMUP:
            return max(2 * self.least_warmup, self.warmup // 4)
        return max(_FIRST_CHECK, self.warmup)

    @property
    def phase(self) -> str:
        """The entry of `seconds` that is running."""
        return "sampling" if self.stage == "sampling" else "warmup"

    def round_limits(self) -> tuple[float, float]:
        """The sweeps of the present round, and the seconds of warm-up at which it is cut short."""
        seconds = math.inf if self.warmup_seconds is None else self.warmup_seconds
        seconds *= _WHILE_APART if self.until_agreed and self.apart else 1
        if self.tuning:
            end = self._tuning_sweeps or max(self.least_warmup, 2 * self.warmup)
            while end // 2 > self.warmup and end // 2 >= _SHORTEST_ROUND:
                end //= 2
            return end - self.warmup, seconds * _TUNING_SHARE
        if self.warmup_sweeps is not None:
            return self.warmup_sweeps - self.warmup, seconds
        return max(LEAST_WARMUP, self.warmup) if self.until_agreed else math.inf, seconds

    def end_round(self, sweeps: int, agreed: bool) -> None:
        length, seconds = self.round_limits()
        out_of_time = sweeps < length or self.seconds["warmup"] >= seconds
        self.warmup += sweeps
        if not self.tuning:
            if agreed or out_of_time or self.warmup == self.warmup_sweeps:
                self.stage = "sampling"
        elif agreed or out_of_time or self.warmup == self._tuning_sweeps:
            self.stage = "settling"
            if self.until_agreed:
                self.warmup_sweeps = math.ceil(self.warmup / _TUNING_SHARE)

    def facts(self, index: int, device: str) -> dict[str, Any]:
        """What a result needs beside its arrays, for ladder `index`."""
        dropped = {DROPPED: [entry[1:] for entry in self.dropped]} if self.dropped else {}
        return {
            "inverse_temperatures": self.ladders[index].inverse_temperatures,
            "constrained": self.ladders[index].constrained,
            "log_pseudo_prior": self.log_pseudo_prior,
            "warmup": self.warmup,
            "seconds": self.seconds,
            "device": device,
            "findings": self.findings.get(str(index), {}) | dropped,
        }

    def to_json(self) -> dict[str, Any]:
        plain = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return plain | {"ladders": [vars(ladder) for ladder in self.ladders]}

    @classmethod
    def from_json(cls, plain: dict[str, Any]) -> "Progress":
        values: dict[str, Any] = {"ladders": [Ladder(**ladder) for ladder in plain["ladders"]]}
        return cls(**plain | values)

    @property
    def _tuning_sweeps(self) -> int | None:
        return None if self.warmup_sweeps is None else int(self.warmup_sweeps * _TUNING_SHARE)
