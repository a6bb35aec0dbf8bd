"""Collecting chunks on the host, thinned so that memory stays bounded however long the run."""

import numpy as np

from jaxpop.core.metropolis import Tally
from jaxpop.core.state import Position
from jaxpop.population.kernel import SweepInfo
from jaxpop.running.chunk import MAX_STRETCHES, MAX_SWEEPS, Trace
from jaxpop.running.paths import flatten
from jaxpop.running.record import Record

# Traced sweeps over all populations: enough that thinning adds under 0.001 to an error of p(k).
TRACE_POINTS = 2**18


class Recorder:
    """Keeps `traced` to twice as many sweeps of each population in its trace; `draws` likewise."""

    def __init__(self, traced: int, draws: int, record: Record | None = None) -> None:
        self._traced, self._draws = traced, draws
        self.record = record or Record()

    def plan(self, length: int) -> np.ndarray:
        """The stretches of a next chunk of at most `length` sweeps: one ends at each kept draw."""
        stretches = np.zeros(MAX_STRETCHES, np.int32)
        at, end = self.record.sweeps, self.record.sweeps + min(length, MAX_SWEEPS)
        for index in range(MAX_STRETCHES):
            stride = _stride(at + 1, self._draws)
            stretches[index] = step = min(stride - at % stride, end - at)
            at += step
        return stretches

    def add(self, stretches: np.ndarray, trace: Trace, position: Position, info: SweepInfo) -> None:
        record = self.record
        ends = np.cumsum(stretches[stretches > 0], dtype=np.int64)
        before, after = record.sweeps, record.sweeps + int(ends[-1])
        traced = {"k": trace.ks, "log_likelihood": trace.log_likelihood, "level": trace.level}
        drawn = {
            "k": {name: block.k for name, block in position.blocks.items()},
            "components": {name: block.components for name, block in position.blocks.items()},
            "shared": position.shared,
            "level": None if trace.level is None else trace.level[:, ends - 1],
        }
        every_sweep = np.arange(before, after, dtype=np.int64) + 1
        record.series["trace"].append(every_sweep, flatten(traced), _stride(after, self._traced))
        record.series["draws"].append(before + ends, flatten(drawn), _stride(after, self._draws))
        moves = {name: t._asdict() for name, t in info.tallies.items() if isinstance(t, Tally)}
        others = {name: t for name, t in info.tallies.items() if name not in moves}
        totals = {"moves": moves, "counts": others, "round_trips": info.round_trips}
        for path, counts in flatten(totals).items():
            record.totals[path] = record.totals.get(path, 0) + counts.astype(np.int64)
        record.sweeps = after


def _stride(sweeps: int, target: int) -> int:
    """The least power of two that leaves at most 2 × `target` of `sweeps` sweeps."""
    return 1 << ((sweeps - 1) // (2 * target)).bit_length()
