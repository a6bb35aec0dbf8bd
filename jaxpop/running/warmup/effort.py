"""Where the time goes: each proposal's share of a turn, and how often hot rungs have a turn.

Costs are counted, not timed, so that a seed gives the same run on any machine.
"""

import numpy as np

from jaxpop.moves.birth_death import move_label
from jaxpop.moves.guided.kinds import WIDE, extras_of, kinds_of, labels_of, patterns_of, steps_of
from jaxpop.moves.guided.repertoire import WHOLE_REPERTOIRE, Repertoire
from jaxpop.population.state import Round
from jaxpop.running.warmup.stages import apartness
from jaxpop.structure.layout import BlockLayout, Layout

# Of a turn's time, by the first word of a family. Jumps get most, since k is the answer.
_FAMILY_SHARES = {"jumps": 0.6, "walks": 0.25, "shared": 0.15, "all": 0.25, "ridges": 2, "tied": 3}
# Every kind keeps this much of an even share: the one that matters may be the one seldom accepted.
_FLOOR = 0.25
_MANY_NUMBERS, _FOR_MANY_NUMBERS = 40, 4
_READILY, _FEW_BIRTHS = 0.3, 20
_GREED = 0.6
_LEAST_RATE = 1 / 64
LONGEST_PERIOD, _FIRST_GAPS = 32, 7  # a longer ladder rests for longer
_SWEEPS_TO_SEE, _IMPASSABLE = 400, 1e-3
_SETTLED_SWEEPS = 60
_APART = 0.25  # of a summary's variance lies between populations


def shares_of_a_turn(
    layout: Layout,
    tallies: np.ndarray,
    repertoire: Repertoire = WHOLE_REPERTOIRE,
    cost_of_shared: float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """The pattern and the extra moves' rates, from some chains' `tallies` [chains, labels, 3].

    Within a family, a kind's time grows with the proposals that it gets accepted for their cost.
    """
    kinds, extras, labels = kinds_of(layout), extras_of(layout), labels_of(layout)
    names = [kind.labels for kind in kinds] + [extra.move.labels for extra in extras]
    families = np.array([kind.family for kind in kinds] + [extra.family for extra in extras])
    costs = np.array([kind.cost for kind in kinds] + [extra.cost for extra in extras], float)
    costs += (cost_of_shared - 1) * np.array(
        [kind.moves_shared for kind in kinds] + [0] * len(extras)
    )
    costs[len(kinds) :] *= cost_of_shared
    guesses = np.array([kind.share for kind in kinds] + [extra.share for extra in extras])
    floors = _FLOOR * np.array([kind.floor for kind in kinds] + [1.0] * len(extras))
    counts = np.array([tallies[:, [labels.index(name) for name in own]].sum(1) for own in names])
    rates = (counts[..., 1] + 0.2) / (counts[..., 0] + 1)
    worth = guesses[:, None] * (rates / costs[:, None]) ** _GREED

    time, present = (
        np.zeros(len(names)),
        np.array([own[0] not in repertoire.left_out for own in names]),
    )
    for family in sorted(set(families.tolist())):
        if not (own := (families == family) & present).any():
            continue
        shares = (worth[own] / worth[own].sum(axis=0)).mean(axis=1)
        time[own] = _FAMILY_SHARES[family.split()[0]] * (shares + floors[own] / own.sum())
    if "all" in families and layout.blocks:
        # Gradients are worth their cost only where their long steps are accepted.
        time[families == "all"] *= min(1, 2 * rates[families == "all"].mean())
    if "all" in families and layout.shared.size > _MANY_NUMBERS:
        # Walks would take a turn to come round to each number once.
        time[families == "all"] *= _FOR_MANY_NUMBERS
    if "ridges" in families:
        # Where the joint normals fit, their draws already go further than gradients would.
        time[families == "ridges"] *= 1 - rates[names.index(("joint walk",))].min()
    # Two errors that each fall with their own steps have the least sum at this share.
    time[families == "shared"] *= np.sqrt(cost_of_shared)
    tries = time / costs
    tries *= steps_of(layout) / tries[: len(kinds)].sum()
    pattern = patterns_of(kinds, tries[: len(kinds)], steps_of(layout))
    return pattern, np.maximum(tries[len(kinds) :], _LEAST_RATE)


def is_a_crowd(layout: Layout, block: BlockLayout, tallies: np.ndarray) -> bool:
    """Whether a wide block takes in draws from the prior so readily that a search adds nothing.

    The chains' own births then try far more of them than a search would. `tallies` is [labels, 3].
    """
    proposed, accepted, _ = tallies[labels_of(layout).index(move_label("birth", block.name))]
    return block.k_max >= WIDE and accepted > _READILY * (proposed + _FEW_BIRTHS)


def hot_period(
    period: int, summaries: np.ndarray, squared_jumps: np.ndarray, finished: Round, searched: bool
) -> int:
    """From the cold chains' `summaries` [populations, draws, ...] and their own moves' mean jumps.

    Hot rungs earn their cost where states would come down the ladder, for the work, faster than
    the cold chain crosses its slowest summary by itself.
    """
    rates, seen = finished.swap_rates, finished.sweeps * len(summaries)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        variances = summaries.var(axis=(0, 1))
        varying = variances > (1e-5 * np.abs(summaries).mean(axis=(0, 1))) ** 2
        own_rate = np.min(squared_jumps / (2 * variances), where=varying, initial=1)
        between = apartness(summaries).max()
        if between > _APART:
            # Modes that overlap in every summary show only in that populations stay apart.
            own_rate = min(own_rate, (1 - between) / (2 * between * finished.sweeps))
        # The rate of round trips if each rung mixed at once (Syed et al. 2022), and that seen.
        ideal = 1 / (2 + 2 * np.sum((1 - rates) / rates))
        trips = (finished.round_trips * period + ideal * _SWEEPS_TO_SEE) / (seen + _SWEEPS_TO_SEE)
        wanted = (own_rate * (len(rates) + 1) / min(trips, ideal)) ** 2
    # Without a search, the ladder alone can find a mode.
    resting = LONGEST_PERIOD * max(len(rates) / _FIRST_GAPS, 1)
    longest = min(4 * period, resting if searched or not ideal > _IMPASSABLE else 4)
    # In short rounds populations are apart because they started so.
    shortest = max(period / 4, 1) if finished.sweeps >= _SETTLED_SWEEPS else period
    wanted = np.clip(np.nan_to_num(wanted, nan=period), min(shortest, longest), longest)
    return 2 ** round(np.log2(wanted))
