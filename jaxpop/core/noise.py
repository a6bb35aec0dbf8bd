"""Random numbers inside one sweep.

Every population has its own `jax.random` key. These functions expand it with a counter-based
integer hash; each call of `jax.random` compiles a loop of its own instead, for about 0.15 s, and a
sweep makes dozens. The keys that `split` returns are ordinary ones, which `jax.random` takes too.

Entry i of a split or of a flat draw does not depend on how many were asked for. No draw may
change between releases: a saved run knows its model by the spreads of its draws from the prior.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpop.core.form import gpu_form, jit_by_form, stored

_GOLDEN = np.uint32(0x9E3779B9)
# Of a gamma draw, with no loop. All fail with probability under 1e-10, which leaves the mode.
_FIXED_ATTEMPTS = 8
_EASY_SHAPE = 1e4
_VECTOR = 32
_PAGE = 128
_MOST_TABULATED = 1024

Source: TypeAlias = "Array | Supply"


class Supply:
    """Stands in for a key, and serves a move's many small draws from a few pages of numbers.

    Each draw from a key of its own is two or three kernels, to compile and to launch. A supply
    counts as it is traced, so a loop or a vmap must not draw from it: give that a `new_key`.
    """

    def __init__(self, key: Array) -> None:
        self._key, self._keys_made = key, 0
        self._left: dict[Callable, Array] = {}

    def new_key(self) -> Array:
        self._keys_made += 1
        return fold_in(self._key, self._keys_made)

    def serve(self, draw: Callable[..., Array], shape: tuple[int, ...]) -> Array:
        count = math.prod(shape)
        if count > _PAGE:
            return draw(self.new_key(), shape)
        if draw not in self._left or len(self._left[draw]) < count:
            self._left[draw] = draw(self.new_key(), (_PAGE,))
        served, self._left[draw] = jnp.split(self._left[draw], [count])
        return served.reshape(shape)


def _mix(word: Array) -> Array:
    """A bijection of 32 bits with near-ideal avalanche (Wellons's lowbias32 constants)."""
    word = (word ^ (word >> 16)) * np.uint32(0x7FEB352D)
    word = (word ^ (word >> 15)) * np.uint32(0x846CA68B)
    return word ^ (word >> 16)


def _words(key: Array) -> tuple[Array, Array]:
    data = jax.random.key_data(key)
    return data[0], data[1]


@jax.jit
def fold_in(key: Array, index: ArrayLike) -> Array:
    """A new key for each integer in `index`, by three Feistel rounds over the key's 64 bits."""
    left, right = _words(key)
    left = left + _GOLDEN * (jnp.asarray(index).astype(jnp.uint32) + 1)
    right = right ^ _mix(left)
    left = left + _mix(right + _GOLDEN)
    right = right ^ _mix(left ^ _GOLDEN)
    return jax.random.wrap_key_data(jnp.stack([left, right], -1), impl="threefry2x32")


def split(key: Source, count: int = 2) -> Any:
    return [key] * count if isinstance(key, Supply) else fold_in(key, np.arange(count))


def uniform(key: Source, shape: tuple[int, ...] = ()) -> Array:
    """Uniform on the open interval (0, 1), in JAX's default float type."""
    return key.serve(_uniform, shape) if isinstance(key, Supply) else _uniform(key, shape)


@partial(jit_by_form, static_argnums=1)
def _uniform(key: Array, shape: tuple[int, ...]) -> Array:
    return stored(_hashed(key, shape))


@partial(jax.jit, static_argnums=1)
def _hashed(key: Array, shape: tuple[int, ...]) -> Array:
    (left, right), count = _words(key), math.prod(shape)
    # XLA would lift a short ramp out of the sweep, as a kernel of its own.
    counter = (np if count <= _MOST_TABULATED else jnp).arange(count, dtype=np.uint32)
    bits = _mix(_mix((counter * _GOLDEN).reshape(shape) + right) ^ left)
    if jnp.result_type(float) == jnp.float64:
        low = _mix(bits + right) >> 12
        return (bits.astype(float) * 2.0**20 + low.astype(float) + 0.5) * 2.0**-52
    return ((bits >> 9).astype(jnp.int32).astype(float) + 0.5) * 2.0**-23


def normal(key: Source, shape: tuple[int, ...] = ()) -> Array:
    return key.serve(_normal, shape) if isinstance(key, Supply) else _normal(key, shape)


@partial(jit_by_form, static_argnums=1)
def _normal(key: Array, shape: tuple[int, ...]) -> Array:
    """On a flat array: XLA's CPU code vectorises only the last axis."""
    return stored(_box_muller(key, math.prod(shape))).reshape(shape)


def _box_muller(key: Array, count: int) -> Array:
    radial, angular = jax.vmap(partial(_hashed, shape=(count,)))(split(key))
    return jnp.sqrt(-2 * jnp.log(radial)) * _sine(math.pi * (angular - 0.5))


@partial(jit_by_form, static_argnums=1)
def cauchy(key: Array, shape: tuple[int, ...] = ()) -> Array:
    offset = uniform(key, shape) - 0.5
    return _sine(math.pi * offset) / _sine(math.pi * (0.5 - jnp.abs(offset)))


def _sine(angle: Array) -> Array:
    """For |angle| <= π/2. On the CPU, sin, log1p and erf_inv are calls for each element."""
    if angle.dtype == jnp.float64:
        return jnp.sin(angle)
    series = jnp.ones_like(angle)
    for power in range(11, 1, -2):
        series = 1 - series * angle**2 * (1 / (power * (power - 1)))
    return angle * series


def below(key: Source, limit: ArrayLike) -> Array:
    """An integer in 0..limit-1; 0 if there is none."""
    return jnp.clip((uniform(key) * limit).astype(jnp.int32), 0, jnp.maximum(limit, 1) - 1)


def choose(key: Source, log_weights: Array) -> Array:
    """An index with probability proportional to exp(log_weights); 0 if all are -inf."""
    gumbel = -jnp.log(-jnp.log(uniform(key, log_weights.shape)))
    scores = log_weights + gumbel
    # Used twice, the scores are stored: fused into the CPU's argmax, their logs would be scalar.
    return jnp.argmax(scores if gpu_form() else scores - scores.max()).astype(jnp.int32)


def choose_pair(key: Array, log_weights: Array) -> tuple[Array, Array]:
    """A row and a column of the matrix `log_weights`."""
    row_key, column_key = split(key)
    row = choose(row_key, jax.nn.logsumexp(log_weights, axis=1))
    return row, choose(column_key, log_weights[row])


def log_gamma(key: Source, shape: Array) -> Array:
    """Logs of Gamma(shape, 1) draws, by Marsaglia and Tsang's rejection method."""
    if not isinstance(key, Supply):
        return _log_gamma(key, shape)
    if shape.size * _FIXED_ATTEMPTS > _PAGE:
        return _log_gamma(key.new_key(), shape)
    offset, attempts = _offset(shape), (*shape.shape, _FIXED_ATTEMPTS)
    tried = _attempted(normal(key, attempts), uniform(key, attempts), offset[..., None])
    steps = jnp.zeros_like(offset)
    for step in jnp.unstack(stored(tried), axis=-1):
        steps = jnp.where(jnp.isnan(step), steps, step)
    return _finished(shape, steps, uniform(key, shape.shape))


@jit_by_form
def _log_gamma(key: Array, shape: Array) -> Array:
    layout, count = shape.shape, shape.size
    shape = jnp.pad(shape.ravel(), (0, _spare(count)), constant_values=_EASY_SHAPE)
    offset, (boost_key, loop_key) = _offset(shape), split(key)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        attempts, steps = carry
        normal_key, uniform_key = split(fold_in(loop_key, attempts))
        draws = _box_muller(normal_key, len(shape)), _hashed(uniform_key, shape.shape)
        return attempts + 1, jnp.where(jnp.isnan(steps), _attempted(*draws, offset), steps)

    start = jnp.int32(0), jnp.full(shape.shape, jnp.nan, float)
    if gpu_form():
        tried = lax.fori_loop(0, _FIXED_ATTEMPTS, lambda _, c: attempt(c), start, unroll=True)
        steps = jnp.nan_to_num(tried[1])
    else:
        # The cap is for a NaN shape; a valid one fails 64 times with probability < 1e-80.
        _, steps = lax.while_loop(lambda c: jnp.isnan(c[1]).any() & (c[0] < 64), attempt, start)
    return _finished(shape, steps, _hashed(boost_key, shape.shape))[:count].reshape(layout)


def _offset(shape: Array) -> Array:
    """Shapes under 1 are drawn at shape + 1, and then scaled by u^(1/shape)."""
    return jnp.where(shape < 1, shape + 1, shape) - 1 / 3


def _attempted(normals: Array, uniforms: Array, offset: Array) -> Array:
    """NaN where the attempt is rejected."""
    step = normals * lax.rsqrt(9 * offset)
    return jnp.where(jnp.log(uniforms) < 3 * offset * _log_remainder(step), step, jnp.nan)


def _finished(shape: Array, steps: Array, uniforms: Array) -> Array:
    boost = jnp.where(shape < 1, jnp.log(uniforms) / shape, 0)
    return jnp.log(_offset(shape) * (1 + steps) ** 3) + boost


def _spare(count: int) -> int:
    """What fills up the last vector of a short array, which XLA's CPU code would leave scalar."""
    return -count % _VECTOR if count > _VECTOR // 4 else 0


def _log_remainder(value: Array) -> Array:
    """log(1 + value) less the first three terms of its series, which cancel it near 0."""
    series = value**4 * (-1 / 4 + value * (1 / 5 + value * (-1 / 6 + value / 7)))
    direct = jnp.log(1 + value) - value * (1 + value * (-1 / 2 + value / 3))
    return jnp.where(jnp.abs(value) < jnp.finfo(value.dtype).eps ** (1 / 8), series, direct)
