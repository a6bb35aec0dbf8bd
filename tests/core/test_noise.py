import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxpop.core import noise

pytestmark = pytest.mark.quick
KEY = jax.random.key(0)
# Each test makes a few comparisons, each of which a right generator fails this rarely.
LEVEL = 1e-4


def test_uniforms_are_uniform_and_avoid_the_ends():
    draws = np.asarray(noise.uniform(KEY, (1_000_000,)), float)
    assert draws.min() > 0 and draws.max() < 1
    assert stats.kstest(draws, "uniform").pvalue > LEVEL


def test_normals_are_normal_into_the_tails():
    draws = np.asarray(noise.normal(KEY, (1000, 1000)), float).ravel()
    assert stats.kstest(draws, "norm").pvalue > LEVEL
    beyond = int(np.sum(np.abs(draws) > 3.5))
    assert stats.binomtest(beyond, draws.size, 2 * stats.norm.sf(3.5)).pvalue > LEVEL


def test_cauchy():
    draws = np.asarray(noise.cauchy(KEY, (500_000,)), float)
    assert np.isfinite(draws).all() and stats.kstest(draws, "cauchy").pvalue > LEVEL


@pytest.mark.parametrize("shape", [0.01, 0.5, 1.0, 4.5, 50_000.0])
def test_gammas(shape):
    draws = np.asarray(noise.log_gamma(KEY, jnp.full(200_000, shape)), float)
    assert stats.kstest(draws, stats.loggamma(shape).cdf).pvalue > LEVEL


def test_a_supplys_gammas():
    shapes = np.array([0.01, 0.5, 1.0, 4.5, 50_000.0])
    keys = noise.split(KEY, 100_000)
    draws = jax.jit(jax.vmap(lambda key: noise.log_gamma(noise.Supply(key), shapes)))(keys)
    for shape, own in zip(shapes, np.asarray(draws, float).T, strict=True):
        assert stats.kstest(own, stats.loggamma(shape).cdf).pvalue > LEVEL, shape


def test_a_supply_serves_no_number_twice_within_a_page_or_across_pages():
    def served(key):
        first, second = noise.split(noise.Supply(key))
        normals = [noise.normal(first, shape).ravel() for shape in ((), (5, 20), (40,), (130,))]
        uniforms = [noise.uniform(second, (count,)) for count in (3, 100, 30)]
        uniforms += [noise.uniform(noise.fold_in(second.new_key(), 0), (2,)) for _ in range(2)]
        return jnp.concatenate([*normals, jax.scipy.special.ndtri(jnp.concatenate(uniforms))])

    draws = np.asarray(jax.jit(jax.vmap(served))(noise.split(KEY, 4000)), float)
    assert stats.kstest(draws.ravel(), "norm").pvalue > LEVEL
    correlations = np.corrcoef(draws.T)[np.triu_indices(draws.shape[1], 1)]
    assert np.abs(correlations).max() < stats.norm.isf(LEVEL / 2 / correlations.size) / 4000**0.5


def test_a_nan_shape_ends_the_loop():
    draws = noise.log_gamma(KEY, jnp.array([jnp.nan, 2.0]))
    assert np.isnan(draws[0]) and np.isfinite(draws[1])


def test_neighbouring_counters_and_keys_are_independent():
    def block(key):
        return jax.vmap(lambda child: noise.uniform(child, (4,)))(noise.split(key, 4))

    draws = np.asarray(jax.vmap(block)(noise.split(KEY, 100_000)))
    triples = {
        "counters": draws[:, 0, :3],
        "sibling keys": draws[:, :3, 0],
        "cousin keys": draws[:99_999, 0, 0].reshape(-1, 3),
        "across both": np.stack([draws[:, 0, 1], draws[:, 1, 0], draws[:, 1, 1]], axis=1),
    }
    for name, triple in triples.items():
        for digits in triple, (triple * 2**16) % 1:
            counts, _ = np.histogramdd(digits, bins=8, range=[(0, 1)] * 3)
            assert stats.chisquare(counts.ravel()).pvalue > LEVEL, name


def test_the_draws_are_those_of_the_first_release_whose_saved_runs_depend_on_them():
    shapes = jnp.array([0.5, 3.0])
    draws = noise.uniform(KEY, (2,)), noise.normal(KEY, (2,)), noise.log_gamma(KEY, shapes)
    released = [[0.0, 0.68139], [0.12939, -0.23764], [-3.11143, 0.78425]]
    np.testing.assert_allclose(draws, released, atol=2e-5)


def test_every_bit_of_a_key_changes_half_the_bits_of_its_children():
    words = np.asarray(jax.random.bits(KEY, (4000, 2)))
    flips = np.zeros((64, 2), np.uint32)
    flips[np.arange(64), np.arange(64) // 32] = 1 << (np.arange(64) % 32)

    @jax.jit
    @jax.vmap
    def child(words):
        return jax.random.key_data(noise.fold_in(jax.random.wrap_key_data(words), 0))

    changed = np.stack([child(words ^ flip) ^ child(words) for flip in flips])
    shares = np.unpackbits(changed.view(np.uint8), axis=-1).mean(axis=1)
    limit = stats.norm.isf(LEVEL / 2 / shares.size) * 0.5 / np.sqrt(len(words))
    assert np.abs(shares - 0.5).max() < limit


def test_choices_follow_their_weights():
    weights = np.array([[0.1, 0, 0.2], [0, 0, 0], [0.3, 0.4, 0]])
    keys = noise.split(KEY, 50_000)
    rows, columns = jax.vmap(noise.choose_pair, (0, None))(keys, jnp.log(weights))
    counts = np.bincount(3 * rows + columns, minlength=9).reshape(3, 3)
    assert not counts[weights == 0].any()
    assert stats.chisquare(counts[weights > 0], len(keys) * weights[weights > 0]).pvalue > LEVEL
    assert stats.chisquare(np.bincount(jax.vmap(noise.below, (0, None))(keys, 7))).pvalue > LEVEL


def test_float64_draws_use_the_extra_digits():
    with jax.enable_x64():
        draws = np.asarray(noise.uniform(KEY, (100_000,)))
        normals = np.asarray(noise.normal(KEY, (100_000,)))
    assert draws.dtype == normals.dtype == np.float64
    assert stats.kstest((draws * 2**40) % 1, "uniform").pvalue > LEVEL
    assert stats.kstest(normals, "norm").pvalue > LEVEL
