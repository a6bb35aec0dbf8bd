"""One timed run, which prints its figures as JSON. It uses only what every release has.

python one_run.py PROBLEM DATA SETTINGS
"""

import json
import runpy
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import jaxpop
from jaxpop.running.populations import Populations


def pulses(t, y):
    """The model in release 0.1.0's README."""
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    with jaxpop.components("k", k_max=6) as mask:
        centre = numpyro.sample("centre", dist.Uniform(0, 10))
        height = numpyro.sample("height", dist.LogNormal(0.5, 0.5))
    shapes = height * jnp.exp(-((t[:, None] - centre) ** 2))
    numpyro.sample("y", dist.Normal((mask * shapes).sum(axis=1), 0.3), obs=y)


def pulses_data():
    t = np.linspace(0, 10, 50)
    signal = 2 * np.exp(-((t - 3) ** 2)) + np.exp(-((t - 7) ** 2))
    return t, signal + np.random.default_rng(0).normal(0, 0.3, 50)


def profiles(wavelength, centre, width):
    import jax.numpy as jnp

    return jnp.exp(-0.5 * ((wavelength - centre[:, None]) / width[:, None]) ** 2)


def spectrum(wavelength, flux):
    """The model in the README."""
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    with jaxpop.components("lines", 12, dist.Poisson(4.0)) as mask:
        centre = numpyro.sample("centre", dist.Uniform(400.0, 500.0))
        height = numpyro.sample("height", dist.Uniform(1.0, 20.0))
        width = numpyro.sample("width", dist.Uniform(0.5, 2.5))
    signal = jnp.where(mask, height, 0) @ profiles(wavelength, centre, width)
    numpyro.sample("flux", dist.Normal(signal, 1.0), obs=flux)


def spectrum_data():
    wavelength = np.linspace(400, 500, 300)
    centres, widths = np.array([412, 437, 441, 468, 486.0]), np.array([1, 1.2, 1.5, 1, 2])
    flux = np.array([14, 9, 6, 1.8, 5]) @ profiles(wavelength, centres, widths)
    return wavelength, flux + np.random.default_rng(0).normal(size=300)


def longer_penguins():
    rows = jaxpop.example("penguins").select_dtypes("number").to_numpy()
    more = rows[::10] * np.random.default_rng(0).normal(1, 0.01, rows[::10].shape)
    return np.vstack([rows, more])


def fitted(problem: str, data: Path, settings: dict):
    def table(name):
        return np.loadtxt(data / f"{name}.csv", skiprows=1, delimiter=",")

    def in_numpyro(name, file):
        from experiments import models

        return jaxpop.sample(jaxpop.from_numpyro(getattr(models, name), table(file)), **settings)

    def mixture(values, **choices):
        return jaxpop.fit_mixture(values, **choices, **settings)

    def of_the_cube():
        # By its path, since an older checkout's experiments lack it.
        model = runpy.run_path(Path(__file__).parents[1] / "field" / "models.py")["spectrum"]
        first = np.loadtxt(data / "scale" / "cube.csv", delimiter=",", max_rows=1)
        return jaxpop.sample(jaxpop.from_numpyro(model, np.arange(128.0), first), **settings)

    runs = {
        "cube": of_the_cube,
        "penguins": lambda: mixture(jaxpop.example("penguins")),
        "longer-penguins": lambda: mixture(longer_penguins()),
        "penguins-df4": lambda: mixture(jaxpop.example("penguins"), df=4),
        "galaxy": lambda: mixture(
            table("galaxy"), family="normal", prior="richardson-green", k_max=30
        ),
        "plasmodium": lambda: mixture(table("plasmodium_1000x6"), df=4),
        "crime": lambda: jaxpop.fit_selection(data / "uscrime.csv", "y", **settings),
        "pulses": lambda: jaxpop.sample(jaxpop.from_numpyro(pulses, *pulses_data()), **settings),
        "spectrum": lambda: jaxpop.sample(
            jaxpop.from_numpyro(spectrum, *spectrum_data()), **settings
        ),
        "galaxy-numpyro": lambda: in_numpyro("galaxy", "galaxy"),
        "coal": lambda: in_numpyro("coal", "coal_days"),
    }
    return runs[problem]()


def noting_first_draw() -> dict[str, float]:
    """Will hold the time of day at which the first chunk of sweeps ends."""
    times, advance = {}, Populations.advance

    def noted(*arguments):
        chunk = advance(*arguments)
        times.setdefault("first draw", time.time())
        return chunk

    Populations.advance = noted
    return times


def effective_draws(ks: np.ndarray) -> float:
    """By the autocorrelations about the mean of all populations, summed to Sokal's window."""
    length = ks.shape[1]
    spectra = np.abs(np.fft.rfft(ks - ks.mean(), 2 * length)) ** 2
    covariances = np.fft.irfft(spectra)[:, :length].mean(axis=0)
    times = 2 * np.cumsum(covariances / covariances[0]) - 1
    return ks.size / times[np.argmax(np.arange(length) > 5 * times) or -1]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    times = noting_first_draw()
    fit = fitted(sys.argv[1], Path(sys.argv[2]), json.loads(sys.argv[3]))
    draws = effective_draws(fit.k_trace().astype(float))
    print(json.dumps({**fit.seconds, "sweeps": fit.run.sweeps, "draws": draws, **times}))
