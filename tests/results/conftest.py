import numpy as np
import pandas as pd
import pytest

from jaxpop.core.state import Block, Position
from tests.results.made import run_of


@pytest.fixture(scope="session")
def selection_fit():
    """Its draws alternate between the models {0} and {0, 2}. Nothing is compiled."""
    from jaxpop.models.selection import fitting

    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(30, 3)), columns=["=SUM(A1)", "<b>x</b>", r"$\nope$"])
    frame["y"] = frame["=SUM(A1)"] + rng.normal(size=30)
    sets = np.tile([[0, 0, 0], [0, 2, 0]], (4, 60, 1))
    position = Position({"k": Block(np.tile([1, 2], (4, 60)), {"predictor": sets})}, {})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            fitting,
            "run_model",
            lambda fit, kind, context, *_: fit(run_of(position, kind, context)),
        )
        return fitting.fit_selection(frame, "y")
