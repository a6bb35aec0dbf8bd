"""Which model the keywords, and a saved run, lead to. Nothing is compiled."""

import math
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpop
from jaxpop.api.sample import kernel_for, subject_of
from jaxpop.models.mixture import fitting
from jaxpop.running.settings import Settings
from jaxpop.running.storage import identity
from jaxpop.running.storage.folder import Folder

RELEASED = Path(__file__).parents[2] / "running" / "version_1" / "mixture"
VALUES = np.random.default_rng(0).normal([0] * 6 + [8] * 6)


class Asked(Exception):
    pass


@pytest.fixture
def asked(monkeypatch):
    """The context, model, ladder and moves that `fit_mixture` would run."""

    def stop(result, kind, context, model, seed, ladder, moves, settings, populations):
        raise Asked(context, model, ladder, moves)

    def call(data, **keywords):
        with pytest.raises(Asked) as caught:
            jaxpop.fit_mixture(data, **keywords)
        return caught.value.args

    monkeypatch.setattr(fitting, "run_model", stop)
    return call


@pytest.mark.parametrize(
    ("keywords", "df"),
    [
        ({}, None),
        ({"family": "t"}, 4),
        ({"df": 7}, 7),
        ({"family": "normal"}, math.inf),
        ({"preset": "paper"}, 4),
        ({"preset": "paper-schedule"}, 4),
        ({"preset": "paper", "family": "learnt"}, None),
    ],
)
def test_chosen_tails_give_the_papers_model(asked, keywords, df):
    context, model, *_ = asked(np.arange(60) % 5, **keywords)
    assert context["prior"] == ("pooled" if df is None else "jasra")
    assert model.data.df == df and model.k_max == 20
    assert (model.intervals is None) == (df is not None)


def test_a_released_run_resumes_under_its_own_model_and_moves(asked, tmp_path):
    folder = Folder(shutil.copytree(RELEASED, tmp_path / "run"))
    context, model, ladder, moves = asked(VALUES, out=folder.path, resume=True)
    subject, manifest = subject_of(model, "mixture", context), folder.read_manifest()
    assert (model.data.df, model.k_max) == (4, 3)
    assert identity.same_subject(folder.read_subject(manifest["id"]), subject)
    kernel = kernel_for(model, [ladder], moves, subject)
    now = identity.identity_of(kernel, ladder, jax.random.key(0), Settings())
    # Release 0.1.0's digest for this call. The folder was written by an earlier sampler.
    assert now["moves"].startswith("521eb35725")
    assert asked(VALUES, out=tmp_path / "new", resume=True)[1].data.df is None


def test_moves_of_ones_own_still_learn_the_tails(asked):
    moves = asked(VALUES, moves=[jaxpop.BirthDeath()])[3]
    assert moves[-1].labels == ("tails",)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"family": "learnt", "df": 5}, "only one"),
        ({"covariance": "round"}, "no covariance"),
        ({"rounding": "up"}, "no rounding"),
        ({"rounding": "intervals", "pca": 1}, "averages"),
        ({"covariance": "shared", "preset": "paper"}, "full covariances"),
    ],
)
def test_bad_choices(keywords, message):
    with pytest.raises(jaxpop.InputError, match=message):
        jaxpop.fit_mixture(np.random.default_rng(0).normal(size=(20, 2)), **keywords)
