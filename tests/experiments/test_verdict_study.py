"""A small part of the study of the verdict, on real runs."""

import pytest

from experiments.verdict import EASY, TRAPS, study


@pytest.mark.slow
@pytest.mark.parametrize("populations", [pytest.param(8, marks=pytest.mark.reference), 256])
def test_no_trap_fools_it_and_easy_targets_pass(populations):
    trapped = study(TRAPS, 2, [populations], 2000).sum()
    assert trapped["wrong, mass seen"] >= 4 and not trapped["of those, called converged"]
    easy = study(EASY, 1, [populations], 2000).sum()
    # That none is wrong also checks the exact answers.
    assert easy.to_list() == [0, 0, 0, len(EASY)]
