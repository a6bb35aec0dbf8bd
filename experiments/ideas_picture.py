"""Draw docs/images/ideas.png, the sketch on the manual's first page. Nothing is sampled.

python experiments/ideas_picture.py
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from jaxpop.results.plots.canvas import BLUE, GREEN, GREY, INK, ORANGE, RED

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "ideas.png"
PULSES = [(0.28, 1.0, BLUE), (0.7, 0.6, ORANGE)]
X = np.linspace(0, 1, 300)


def bump(x, centre, width):
    return np.exp(-0.5 * ((x - centre) / width) ** 2)


def arrow(ax, start, end, style="->"):
    ax.annotate("", end, start, arrowprops={"arrowstyle": style, "color": INK})


def signal(ax):
    ax.set_title("The data: how many pulses?", loc="left", weight="bold")
    times = X[::5]
    values = sum(height * bump(times, centre, 0.06) for centre, height, _ in PULSES)
    ax.plot(times, np.random.default_rng(0).normal(values, 0.08), ".", color="grey")
    for centre, height, colour in PULSES:
        ax.fill_between(X, height * bump(X, centre, 0.06), color=colour, alpha=0.5, linewidth=0)
        ax.text(centre, height + 0.2, "a component", ha="center")
    ax.set_ylim(-0.3, 1.5)


def state(ax):
    ax.set_title("One chain's state", loc="left", weight="bold")
    ax.set(xlim=(-1.5, 4.1), ylim=(-2.3, 3))
    ax.text(2, 2.25, "a block, with k = 2 of 4 slots live", ha="center")
    for slot in range(4):
        centre, height, colour = PULSES[slot] if slot < len(PULSES) else ("", "", GREY)
        for row, value in enumerate([height, centre]):
            ax.add_patch(Rectangle((slot + 0.04, row + 0.04), 0.92, 0.92, fc=colour, alpha=0.5))
            ax.text(slot + 0.5, row + 0.5, str(value), ha="center", va="center")
    ax.text(3, -0.55, "masked padding", ha="center", color="dimgrey")
    ax.add_patch(Rectangle((0.04, -1.96), 0.92, 0.92, fc=GREEN, alpha=0.4))
    ax.text(0.5, -1.5, "0.08", ha="center", va="center")
    ax.text(1.15, -1.5, "a shared site", va="center")
    for y, site in (1.5, "centre"), (0.5, "height"), (-1.5, "noise"):
        ax.text(-0.15, y, site, ha="right", va="center", family="monospace")


def ladder(ax):
    ax.set_title("A population: a chain on each rung", loc="left", weight="bold")
    log_likelihood = np.log(bump(X, 0.28, 0.035) + 0.6 * bump(X, 0.72, 0.035))
    rungs = [(1, 0.29, "cold:\nthe posterior"), (0.15, 0.66, ""), (0.03, 0.45, "")]
    for level, (power, place, name) in enumerate([*rungs, (0, 0.82, "hot:\nthe prior")]):
        density = 0.75 * np.exp(power * log_likelihood) * bump(X, 0.5, 0.3) ** (1 - power)
        ax.fill_between(X, level, level + density, color=RED if level else BLUE, alpha=0.35, lw=0)
        ax.plot(place, level + 0.1, "o", color=INK)
        ax.text(-0.03, level + 0.1, f"ζ = {power}", ha="right")
        ax.text(1.03, level + 0.05, name)
    for level in 0, 1, 2:
        arrow(ax, (0.95, level + 0.25), (0.95, level + 0.95), "<->")
    ax.text(1.03, 1.55, "exchanges")
    ax.set(xlim=(-0.3, 1.4), ylim=(-0.2, 4))


def verdict(ax):
    ax.set_title("The verdict: do populations agree?", loc="left", weight="bold")
    generator = np.random.default_rng(1)
    for left, words in (0, "yes: converged"), (1.15, "no: a doubt"):
        for row in range(4):
            ks = generator.choice(3, 40, p=[0.15, 0.6, 0.25])
            stuck = left > 0 and row == 1
            trace = np.full(40, 0.55) if stuck else 0.27 * ks
            ax.step(left + np.linspace(0, 1, 40), row + trace, color=RED if stuck else BLUE, lw=1)
        ax.text(left + 0.5, -0.6, words, ha="center")
    ax.text(1.07, 3.9, "the cold chain's k, sweep by sweep", ha="center")
    ax.text(-0.12, 1.8, "4 populations", rotation=90, ha="center", va="center")
    ax.set(xlim=(-0.2, 2.2), ylim=(-0.8, 4.4))


def main():
    figure = Figure(figsize=(8, 5.4), layout="constrained")
    for ax, draw in zip(figure.subplots(2, 2).flat, (signal, state, ladder, verdict), strict=True):
        ax.set_axis_off()
        draw(ax)
    figure.savefig(PICTURE, dpi=150)


if __name__ == "__main__":
    main()
