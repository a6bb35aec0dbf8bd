"""The contenders. To add one, write a module with `run(job: Job) -> Runs` and list it here.

A module is imported only in the fresh process that runs it.
"""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Contender:
    module: str  # in this package if it starts with a dot
    settings: dict[str, dict[str, Any]]  # for each problem that it runs
    grid: dict[str, list[Any]] = field(default_factory=dict)  # the values that --search tries
    handles_cores: bool = False  # one process on all the cores, in place of one on each


# The peers' settings come from a coarse search, in which near neighbours did about as well.
_ERYN = {"walk": "leaf", "hottest": 1.4, "jumps": 1}

_NUMPYRO = {"numpyro": True}

CONTENDERS = {
    "jaxpop": Contender(".with_jaxpop", {"galaxy": {}, "plasmodium": {}}, handles_cores=True),
    "jaxpop-numpyro": Contender(
        ".with_jaxpop", {"galaxy": _NUMPYRO, "coal": _NUMPYRO}, handles_cores=True
    ),
    "baseline": Contender(".baseline", {"galaxy": {}, "plasmodium": {}}),
    "eryn": Contender(
        ".with_eryn",
        {
            "galaxy": {**_ERYN, "walkers": 32, "temperatures": 2, "walks": 2, "step": 1.0},
            "coal": {**_ERYN, "walkers": 256, "temperatures": 1, "walks": 1, "step": 0.5},
        },
        grid={
            "walk": ["coordinate", "leaf", "all"],
            "step": [0.25, 0.5, 1.0, 2.0],
            "walks": [1, 2, 4],
            "jumps": [1, 2],
            "temperatures": [1, 2, 4],
            "hottest": [1.4, 3.0],
            "walkers": [32, 64, 128, 256],
        },
    ),
    "bayesbay": Contender(
        ".with_bayesbay",
        {
            "galaxy": {"walk": "leaf", "step": 1.0, "jump_share": 0.5},
            "coal": {"walk": "leaf", "step": 1.0, "jump_share": 0.7},
        },
        grid={
            "walk": ["coordinate", "leaf"],
            "step": [0.5, 1.0, 2.0],
            "jump_share": [0.3, 0.5, 0.7],
        },
    ),
}
