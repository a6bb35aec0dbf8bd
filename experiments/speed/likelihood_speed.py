"""The mixture likelihood of a whole population against the obvious JAX form, and against k_max.

python -m experiments.speed.likelihood_speed [--quick]
"""

import argparse
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

import jaxpop
from jaxpop.core.state import Position
from jaxpop.models.mixture.model import Mixture, with_components

CHAINS, ROWS, COLUMNS, LIVE = 25, 1000, 6, 10
Form = Callable[[Mixture, Position], Array]


def plain(model: Mixture, position: Position) -> Array:
    """vmap of a triangular solve over all k_max slots, then logsumexp.

    The Cholesky factors are read from "whitener", so that inverting them is not timed.
    """
    block, data = position.blocks["k"], model.data

    def component(mean: Array, factor: Array) -> Array:
        whitened = solve_triangular(factor, data.columns - mean[:, None], lower=True)
        kernel = -data.power * jnp.log1p(jnp.sum(whitened**2, axis=0) / data.df)
        return kernel - jnp.log(jnp.diag(factor)).sum()

    log_weights = jax.nn.log_softmax(block.components["log_weight"], where=block.mask)
    densities = jax.vmap(component)(block.components["mean"], block.components["whitener"])
    return jax.nn.logsumexp(log_weights[:, None] + densities, axis=0) + data.log_constant


def measure(form: Form, k_max: int, repeats: int) -> tuple[float, np.ndarray]:
    """Microseconds for the population inside a compiled loop (the best of five), and the values."""
    model = jaxpop.mixture_model(
        np.random.default_rng(0).normal(size=(ROWS, COLUMNS)), df=4, k_max=k_max
    )
    keys = jax.random.split(jax.random.key(0), CHAINS)
    positions = jax.jit(jax.vmap(lambda key: model.initial_position(key, {"k": LIVE})))(keys)
    sites = positions.blocks["k"].components
    if form is plain:
        positions = with_components(positions, whitener=np.linalg.inv(sites["whitener"]))

    @jax.jit
    def loop(model: Mixture, positions: Position) -> Array:
        def again(_: Array, totals: Array) -> Array:
            # Depending on the last result, so that XLA cannot lift the work out of the loop.
            means = positions.blocks["k"].components["mean"] + 1e-20 * totals[:, None, None]
            moved = with_components(positions, mean=means)
            return jax.vmap(form, (None, 0))(model, moved).sum(axis=1)

        return jax.lax.fori_loop(0, repeats, again, jnp.zeros(CHAINS))

    values, times = np.asarray(loop(model, positions)), []
    for _ in range(5):
        began = time.perf_counter()
        loop(model, positions).block_until_ready()
        times.append(time.perf_counter() - began)
    return min(times) / repeats * 1e6, values


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="only see that it runs")
    repeats = 1 if parser.parse_args(arguments).quick else 40
    obvious, expected = measure(plain, 20, repeats)
    tuned, found = measure(Mixture.log_likelihood, 20, 10 * repeats)
    wide, found_wide = measure(Mixture.log_likelihood, 40, 10 * repeats)
    np.testing.assert_allclose([found, found_wide], [expected, expected], rtol=1e-5)
    print(f"JAX {jax.__version__}: {CHAINS} chains, {ROWS} x {COLUMNS}, t(4), k = {LIVE}")
    print(f"plain form, k_max 20  {obvious:8.0f} µs")
    print(f"jaxpop, k_max 20      {tuned:8.0f} µs  {obvious / tuned:.1f} times as fast")
    print(f"jaxpop, k_max 40      {wide:8.0f} µs  {wide / tuned:.2f} times the cost at 20")


if __name__ == "__main__":
    main()
