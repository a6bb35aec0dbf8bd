import jax
import numpy as np
import pytest

from jaxpop.core.batching import batch_first, over_chains, row_of, with_row

pytestmark = pytest.mark.quick
ROWS = np.arange(120.0).reshape(2, 3, 4, 5)


def test_a_shared_row_is_read_and_replaced_with_no_gather_or_scatter():
    def moved(rows, unbatched, index):
        row = row_of(rows, index)
        return with_row(rows, index + 1, row), with_row(unbatched, index, row)

    both = jax.vmap(jax.vmap(moved, (0, None, None)), (0, None, None))
    given = ROWS, np.zeros((4, 5)), np.int32(2)
    own, other = jax.jit(both)(*given)
    np.testing.assert_array_equal(own, ROWS[:, :, [0, 1, 2, 2]])
    np.testing.assert_array_equal(other, ROWS * (np.arange(4) == 2)[:, None])
    text = jax.jit(both).lower(*given).as_text()
    assert "gather" not in text and "scatter" not in text


def test_the_first_member_is_that_of_all_enclosing_batches():
    def first(row):
        return batch_first({"own": row, "common": np.float32(7)})

    found = jax.vmap(jax.vmap(first, out_axes=None), out_axes=None)(ROWS)
    np.testing.assert_array_equal(found["own"], ROWS[0, 0])
    assert found["common"] == 7


@pytest.mark.parametrize("chains", [1, 2])
def test_over_chains_is_vmap(chains):
    def function(rows, nothing):
        return {"sums": rows.sum(axis=0), "constant": 3}, nothing

    found, expected = (
        over_chains(function, ROWS[:chains], None),
        jax.vmap(function)(ROWS[:chains], None),
    )
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), found, expected)
