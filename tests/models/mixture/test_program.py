"""What is compiled: once, with no call to the host, and for a GPU too."""

import re
from functools import partial

import chex
import jax
import numpy as np
import pytest

import jaxpop
from jaxpop.core.compiling import RUN_ONCE
from jaxpop.models.mixture.build import padded
from jaxpop.models.mixture.moves.presets import choose_preset
from jaxpop.models.mixture.numerics import matrices
from jaxpop.running.chunk import MAX_STRETCHES, run_chunk


def kernel_and_state(preset, seed=0, columns=2):
    model = jaxpop.mixture_model(np.random.default_rng(seed).normal(size=(30, columns)), k_max=12)
    chosen = choose_preset(preset, model)
    kernel = jaxpop.population_kernel(model, chosen.ladder, chosen.moves)
    return kernel, jax.eval_shape(partial(kernel.init, ladder=chosen.ladder), jax.random.key(0))


@pytest.mark.parametrize("preset", [pytest.param("default", marks=pytest.mark.quick), "paper"])
def test_the_loop_lowers_for_cuda_with_no_host_callback_and_full_precision(preset, monkeypatch):
    monkeypatch.setenv("JAXPOP_FORM", "gpu")
    kernel, state = kernel_and_state(preset, columns=5 if preset == "default" else 2)
    arguments = kernel, np.ones(MAX_STRETCHES, np.int32), jax.random.key(0), state
    exported = jax.export.export(jax.jit(partial(run_chunk)), platforms=["cuda"])(*arguments)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",) and "stablehlo.while" in text
    calls = " ".join(re.findall(r"custom_call @(\S+)\(", text))
    assert "callback" not in calls
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)
    assert products or preset == "paper"


@pytest.mark.slow
@pytest.mark.parametrize("ladder", [[1], [1, 0.5]])
def test_padded_rows_and_the_gpus_form_change_no_draw(ladder, monkeypatch):
    rows = np.random.default_rng(0).standard_t(5, size=(37, 3)) + 4 * (np.arange(37) % 2)[:, None]
    plain, ladder = jaxpop.mixture_model(rows, k_max=5), jaxpop.Ladder(ladder)
    assert padded(plain).data.rows == 48

    def after_two_sweeps(model, form):
        monkeypatch.setenv("JAXPOP_FORM", form)
        kernel = jaxpop.population_kernel(model, ladder)

        def run(key):
            def sweep(state, key):
                return kernel.step(key, state)

            state, info = jax.lax.scan(sweep, kernel.init(key, ladder), jax.random.split(key))
            counts = {name: tally.accepted.sum() for name, tally in info.tallies.items()}
            return state.chains.position.blocks["k"].k, state.chains.log_likelihood.sum(1), counts

        keys = jax.random.split(jax.random.key(0), 100)
        return jax.device_get(jax.jit(jax.vmap(run), compiler_options=RUN_ONCE)(keys))

    ks, totals, accepted = after_two_sweeps(plain, "cpu")
    assert all(count.any() for count in accepted.values())
    for form in ["cpu", "gpu"][-len(ladder) :]:
        other_ks, other_totals, _ = after_two_sweeps(padded(plain), form)
        # A rounding can flip an acceptance, which parts a few of the chains.
        assert np.mean((ks == other_ks) & np.isclose(totals, other_totals, atol=0.02)) > 0.95


def test_tables_of_similar_length_have_the_same_shapes():
    tables = (np.random.default_rng(0).normal(size=(rows, 2)) for rows in (342, 376, 385))
    first, second, third = (
        jax.tree.map(np.shape, padded(jaxpop.mixture_model(table))) for table in tables
    )
    assert str(first) == str(second) != str(third)


def test_no_matrix_goes_to_lapack_whose_threads_can_deadlock():
    matrices_20 = np.ones((160, 20, 20), np.float32)
    program = jax.jit(lambda stack: matrices.inverse(matrices.cholesky(stack)))
    assert "lapack" not in program.lower(matrices_20).as_text()


def test_the_sweep_is_traced_once_whatever_the_data_and_the_length(monkeypatch):
    kernel, state = kernel_and_state("default")
    chex.clear_trace_counter()
    monkeypatch.setattr(type(kernel), "step", chex.assert_max_traces(type(kernel).step, n=1))
    # A function of its own, which no other test can have traced.
    chunk = jax.jit(lambda *arguments: run_chunk(*arguments))
    for seed, length in (0, 1), (1, 30):
        stretches = np.full(MAX_STRETCHES, length, np.int32)
        chunk.trace(kernel_and_state("default", seed)[0], stretches, jax.random.key(seed), state)
    with pytest.raises(AssertionError, match="traced > 1 times"):
        jax.jit(kernel.step).trace(jax.random.key(0), state)
