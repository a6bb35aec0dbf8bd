"""Results from a saved run."""

import os
from importlib import import_module

from jaxpop.errors import StorageError
from jaxpop.results.fit import Fit
from jaxpop.running.storage.folder import Folder

# By `Subject.kind`. The keys are part of the format.
_RESULTS = {
    "model": ("results.fit", "Fit"),
    "mixture": ("models.mixture.answers.fit", "MixtureFit"),
    "selection": ("models.selection.answers.fit", "SelectionFit"),
    "tempering": ("results.tempering", "TemperingFit"),
}


def load(folder: str | os.PathLike, *, partial: bool = False) -> Fit:
    """The result of the run saved in `folder`, whether it has finished, stopped or still goes on.

    It needs neither the model nor the data. With `partial`, a damaged or missing chunk is no
    error: the sweeps before it are returned.
    """
    run = Folder(folder).read_run(partial)
    if run.subject.kind not in _RESULTS:
        raise StorageError(f"{folder} holds a run of kind {run.subject.kind!r}. Upgrade jaxpop.")
    module, name = _RESULTS[run.subject.kind]
    return getattr(import_module(f"jaxpop.{module}"), name)(run)
