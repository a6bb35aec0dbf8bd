import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpop.core.form import stored

pytestmark = pytest.mark.quick


def test_storing_changes_no_float():
    values = np.array([0.0, -0.0, 1e-30, -3e38, 1 / 3, np.inf, -np.inf, np.nan], np.float32)
    found = np.asarray(jax.jit(stored)(values))
    np.testing.assert_array_equal(found, values)
    np.testing.assert_array_equal(np.signbit(found[:-1]), np.signbit(values[:-1]))


def test_what_is_stored_is_compiled_once_for_all_its_readers():
    def copies(keep):
        def readers(values):
            shared = keep(jnp.floor(values * values + 3))
            return shared + 1, shared * 2, shared - values

        return jax.jit(readers).lower(np.ones(64, np.float32)).compile().as_text().count(" floor(")

    assert copies(stored) == 1 < copies(lambda values: values)
