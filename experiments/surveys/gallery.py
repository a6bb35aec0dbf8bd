"""The gallery's models, read from its pages, each with the settings that calibrate it."""

import re
from functools import partial
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxpop
from experiments.gallery import BLOCK, GALLERY


def page(name: str) -> SimpleNamespace:
    """What a page defines before it samples."""
    code = BLOCK.search((GALLERY / f"{name}.md").read_text("utf-8"))[1]
    exec(re.split(r"^\w+ = jaxpop\.", code, flags=re.MULTILINE)[0], names := {})
    return SimpleNamespace(**names)


def plain(name: str, model: str, *arguments: str):
    names = vars(page(name))
    return jaxpop.from_numpyro(names[model], *(names[each] for each in arguments)), {}


def noisier():
    """The README's model, on data whose noise is 1.1 where it says 1."""
    lines = page("spectral-lines")

    def simulate(truth, rng):
        shapes = np.asarray(lines.profiles(lines.wavelength, truth["centre"], truth["width"]))
        return {"flux": rng.normal(truth["height"] @ shapes, 1.1)}

    return jaxpop.from_numpyro(lines.spectrum, lines.wavelength, lines.flux), {"simulate": simulate}


def hidden_states():
    states = page("hidden-markov-states")

    def simulate(truth, rng):
        path = [rng.integers(truth["states"])]
        for _ in states.y[1:]:
            stays = rng.random() < truth["stay"][path[-1]]
            path.append(path[-1] if stays else rng.integers(truth["states"]))
        return {"y": rng.normal(truth["level"][path], truth["noise"])}

    return jaxpop.from_numpyro(states.hopping, states.y), {"simulate": simulate}


def layered_earth():
    """The page's NumPy likelihood, written again in JAX."""
    earth = page("layered-earth")
    induction = 2j * np.pi / earth.periods * 4e-7 * np.pi

    def sounding(measured):
        top = numpyro.sample("top", dist.Uniform(0.0, 4.0))
        with jaxpop.components("interfaces", 8, dist.Poisson(2.0)) as mask:
            depth = numpyro.sample("depth", dist.LogUniform(30.0, 30_000.0))
            below = numpyro.sample("below", dist.Uniform(0.0, 4.0))
        order = jnp.argsort(jnp.where(mask, depth, jnp.inf))
        thicknesses = jnp.diff(depth[order], prepend=0)
        resistivities = 10 ** jnp.append(top, below[order])[:, None]
        intrinsic = np.sqrt(induction) * jnp.sqrt(resistivities)
        decays = jnp.exp(-2 * intrinsic[:-1] / resistivities[:-1] * abs(thicknesses)[:, None])
        impedance = intrinsic[-1]
        for layer in reversed(range(8)):
            own = intrinsic[layer]
            echo = decays[layer] * (impedance - own) / (impedance + own)
            impedance = jnp.where(mask[layer], own * (1 + echo) / (1 - echo), own)
        apparent = jnp.log10(abs(impedance) ** 2 / abs(induction))
        numpyro.sample("measured", dist.Normal(apparent, 0.05), obs=measured)

    return jaxpop.from_numpyro(sounding, earth.measured), {}


def few_stars():
    """The star field, cut down to a corner."""
    star, pixels = page("star-field").star, np.arange(12) + 0.5

    def corner(image):
        sky = numpyro.sample("sky", dist.Normal(100.0, 20.0))
        with jaxpop.components("stars", 7, dist.Poisson(2.5)) as mask:
            x, y = (numpyro.sample(name, dist.Uniform(0.0, 12.0)) for name in "xy")
            flux = numpyro.sample("flux", dist.Pareto(150.0, 1.5))
        light = jaxpop.sources(star, (pixels, pixels), (y, x), flux, mask=mask, reach=5)
        numpyro.sample("image", dist.Normal(sky + light, 10.0), obs=image)

    return jaxpop.from_numpyro(corner, np.full((12, 12), 100.0)), {}


def few_cells():
    """The tomography, cut down to rays along the rows and columns of 6 × 6 pixels."""
    grid = np.meshgrid(*[np.arange(6) + 0.5] * 2)

    def square(times):
        noise = numpyro.sample("noise", dist.LogUniform(0.05, 0.5))
        with jaxpop.components("cells", 6, k_min=1) as mask:
            x, y = (numpyro.sample(name, dist.Uniform(0.0, 6.0)) for name in "xy")
            speed = numpyro.sample("speed", dist.Uniform(2.0, 4.0))
        slowness = 1 / jaxpop.nearest(tuple(grid), (x, y), speed, mask)
        mean = jnp.concatenate([slowness.sum(axis=0), slowness.sum(axis=1)])
        numpyro.sample("times", dist.Normal(mean, noise), obs=times)

    return jaxpop.from_numpyro(square, np.full(12, 2.0)), {}


CASES = {
    "lines": partial(plain, "spectral-lines", "spectrum", "wavelength", "flux"),
    "noisier-lines": noisier,
    "change-points": partial(plain, "change-points", "events", "day", "count"),
    "polynomial": partial(plain, "polynomial-order", "polynomial", "x", "y"),
    "saturation": partial(plain, "model-choice", "hyperbola", "x", "y"),
    "planets": partial(plain, "planets", "star", "time", "velocity"),
    "hidden-states": hidden_states,
    "layered-earth": layered_earth,
    "stars": few_stars,
    "cells": few_cells,
}
