"""When a run has its moves check their shortcuts, and the kernel that does without failed ones."""

import math

from jaxpop.caches.compiled import kept_on_disk
from jaxpop.population.kernel import PopulationKernel
from jaxpop.running.chunk import Kernel
from jaxpop.running.hosts import leaders
from jaxpop.running.populations import Populations

_FIRST = 128  # sweeps of sampling


class ShortcutFailed(Exception):
    """Its arguments are an entry for `Progress.dropped`."""


def audit(kernel: Kernel, populations: Populations) -> None:
    if not (isinstance(kernel, PopulationKernel) and kernel.auditors):
        return
    states = populations.snapshot()[1]
    for name, move in kernel.auditors.items():
        with kept_on_disk():
            found = move.audit(kernel.model, states)  # type: ignore[arg-type]
        if found := leaders(populations.placement, found):
            raise ShortcutFailed(name, *found)


def next_due(kernel: Kernel, sweeps: int) -> float:
    """Checks fall at set sweeps, so a seed gives the same run on a faster machine."""
    if not (isinstance(kernel, PopulationKernel) and kernel.auditors):
        return math.inf
    due = _FIRST
    while due <= sweeps:
        due += due // 2
    return due


def without(kernel: Kernel, dropped: list[list[str]]) -> Kernel:
    for name, shortcut, _ in dropped:
        # On another machine, a resumed run may not have taken it in the first place.
        if isinstance(kernel, PopulationKernel) and name in kernel.auditors:
            kernel = kernel.without(name, shortcut)
    return kernel
