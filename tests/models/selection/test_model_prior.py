"""Predictors that are always in, priors for each predictor, and factors taken as one."""

import itertools
import json
from math import comb

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import jaxpop
from jaxpop.cli.main import main
from tests.models.selection.tables import g_posterior, with_factor

FRAME = with_factor()
SITE = ["site=n", "site=s", "site=w"]
ALL_AT_ONCE = {
    "always": "a",
    "group_levels": True,
    "model_prior": {"site": 0.2, "b": 0.8, "*": 0.4},
}


def by_hand(groups, always, log_prior):
    """Each predictor's inclusion, and the evidence, from the textbook's Bayes factors."""
    design = pd.get_dummies(FRAME, prefix_sep="=", drop_first=True).astype(float)
    models, log_joints = [], []
    for inside in itertools.product([False, True], repeat=len(groups)):
        names = [*always, *itertools.chain(*itertools.compress(groups, inside))]
        log_factor, _, _ = g_posterior(design[names].to_numpy(), FRAME["y"].to_numpy(), len(FRAME))
        models.append(dict.fromkeys(names, 1.0))
        log_joints.append(log_factor + log_prior(np.array(inside)))
    evidence = logsumexp(log_joints)
    return np.exp(np.array(log_joints) - evidence) @ pd.DataFrame(models).fillna(0), evidence


def independent(*probabilities):
    return lambda inside: np.log(np.where(inside, probabilities, 1 - np.array(probabilities))).sum()


def sizes_alike(inside):
    return -np.log((len(inside) + 1) * comb(len(inside), inside.sum()))


ALONE = [["a"], ["b"], ["c"], *([level] for level in SITE)]
EACH = (0.9, 0.1, 0.5, 0.3, 0.3, 0.7)


@pytest.mark.parametrize(
    ("keywords", "groups", "always", "log_prior"),
    [
        ({"always": "C, site"}, [["a"], ["b"]], ["c", *SITE], sizes_alike),
        ({"group_levels": True}, [["a"], ["b"], ["c"], SITE], [], sizes_alike),
        ({"model_prior": EACH}, ALONE, [], independent(*EACH)),
        (
            {"model_prior": pd.Series({"site=w": 0.7, "site": 0.3, "a": 0.9, "b": 0.1, "c": 0.5})},
            ALONE,
            [],
            independent(*EACH),
        ),
        ({"model_prior": {"a": 1, "*": 0.2}}, ALONE[1:], ["a"], independent(*[0.2] * 5)),
        (ALL_AT_ONCE, [["b"], ["c"], SITE], ["a"], independent(0.8, 0.4, 0.2)),
    ],
)
def test_enumeration_matches_the_textbook(keywords, groups, always, log_prior):
    exact = jaxpop.exact_selection(FRAME, "y", **keywords)
    inclusion, evidence = by_hand(groups, always, log_prior)
    assert exact.inclusion.to_dict() == pytest.approx(inclusion.to_dict())
    assert exact.log_evidence == pytest.approx(evidence)
    assert (exact.always, len(exact.p_k)) == (tuple(always), len(groups) + 1)
    assert not exact.warnings


def test_a_grouped_factor_does_not_depend_on_its_baseline():
    renamed = FRAME.replace({"site": {"e": "z"}})
    first, second = (jaxpop.exact_selection(f, "y", group_levels=True) for f in (FRAME, renamed))
    assert first.candidates == ("a", "b", "c", "site")
    np.testing.assert_allclose(first.inclusion, second.inclusion)
    np.testing.assert_allclose(first.predict(FRAME), second.predict(renamed))
    assert "--group-levels" in repr(jaxpop.exact_selection(FRAME, "y"))


def test_as_many_weights_as_sizes_are_still_a_prior_on_k():
    weights = np.array([0.1, 0.2, 0.3, 0.2, 0.1, 0.1])
    exact = jaxpop.exact_selection(FRAME, "y", model_prior=weights, k_max=5)
    assert np.exp(exact.log_priors[0]) == pytest.approx(0.1)


@pytest.mark.slow
@pytest.mark.reference
def test_a_run_matches_enumeration_and_is_saved_whole(tmp_path):
    exact = jaxpop.exact_selection(FRAME, "y", **ALL_AT_ONCE)
    fit = jaxpop.fit_selection(FRAME, "y", sweeps=600, out=tmp_path, **ALL_AT_ONCE)
    assert fit.converged and not fit.warnings and fit.rounding_error < 1e-3
    # Eight populations estimate an error with 7 degrees of freedom; t₇ passes 6 once in 1,800.
    assert (np.abs(fit.inclusion - exact.inclusion) <= 6 * fit.inclusion_se).all()
    assert (np.abs(fit.p_k - exact.p_k) <= 6 * fit.p_k_se).all()
    # 4,800 draws hold a mean to 0.015 standard deviations.
    assert (np.abs(fit.coefficients - exact.coefficients) < 0.07 * exact.coefficients_sd).all()
    shown = ["predictors", "k"]
    assert fit.best_models(4)[shown].equals(exact.best_models(4)[shown])
    assert (fit.parameter_draws(50)["coefficients"][:, 0] != 0).all()
    np.testing.assert_allclose(fit._derived_sites()["included"].mean((0, 1)), fit.inclusion)
    assert jaxpop.load(tmp_path).summary()["inclusion"] == fit.summary()["inclusion"]


def test_the_flags(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxpop.cli.select.configure_jax", lambda args: None)
    FRAME.to_csv(path := tmp_path / "table.csv", index=False)
    for flags, keywords in [
        ("--always a --group-levels --model-prior site=0.2,b=.8,*=4e-1", ALL_AT_ONCE),
        ("--model-prior site=w=0.9,*=0.1", {"model_prior": {"site=w": 0.9, "*": 0.1}}),
        ("--model-prior 0.1", {"model_prior": 0.1}),
    ]:
        assert main(["select", str(path), "--response=y", "--exact", "--json", *flags.split()]) == 0
        expected = jaxpop.exact_selection(FRAME, "y", **keywords).inclusion.to_dict()
        assert json.loads(capsys.readouterr().out)["inclusion"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"always": "z"}, "no column 'z', named in --always"),
        ({"always": "a,b,c,site,copy"}, "nothing to select"),
        ({"always": "a,copy"}, "always in are collinear"),
        ({"model_prior": {"a": 0.5}}, "no prior probability for 'b'"),
        ({"model_prior": {"a": 0, "*": 0.5}}, "--exclude"),
        ({"model_prior": {"z": 0.1, "*": 0.5}}, "no column 'z'"),
        ({"model_prior": {"site=w": 0.1, "*": 0.5}, "group_levels": True}, "taken as one"),
    ],
)
def test_bad_input_is_refused(keywords, message):
    with pytest.raises(jaxpop.InputError, match=message):
        jaxpop.fit_selection(FRAME.assign(copy=2 * FRAME["a"]), "y", **keywords)
