"""`vmap` and `batched` on one device, and what is lowered for accelerators."""

import os
import re
import signal
import threading
import types

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
import pytest

from benchmarks import families
from jaxsimplex import Status, batched, minimize
from jaxsimplex._backend import platforms
from jaxsimplex._batched import sizes
from jaxsimplex._batched.threads import may_block_thread_pool, num_cores
from jaxsimplex._simplex import loop
from tests.helpers import assert_solved, compiles


def midrange(data, floor):
    return minimize(lambda x: jnp.abs(x - data).max(), 0.0, bounds=(floor, None))


@pytest.mark.slow
def test_bad_problems_in_a_group_leave_their_neighbours_alone(dtype, monkeypatch):
    monkeypatch.setenv("JAXSIMPLEX_ONE_KERNEL", "0")
    data = np.random.default_rng(0).normal(size=(101, 5)).astype(dtype)
    floors = np.full(101, -np.inf, dtype)
    data[7] *= 1e6
    data[3, 0], floors[50] = np.nan, np.inf
    solution = jax.tree.map(np.asarray, jax.jit(jax.vmap(midrange))(data, floors))
    assert solution.status[[3, 50]].tolist() == [Status.NON_FINITE, Status.INFEASIBLE]
    good = jax.tree.map(lambda leaf: np.delete(leaf, [3, 50], 0), solution)
    assert_solved(good, np.ptp(np.delete(data, [3, 50], 0), axis=1) / 2)


@pytest.mark.slow
def test_a_solve_is_traced_again_for_a_platform_that_is_not_the_default(monkeypatch):
    monkeypatch.setattr(platforms, "default_platform", lambda: platforms.GPU)
    data = np.random.default_rng(0).normal(size=(2, 3, 7))
    solution = jax.jit(jax.vmap(jax.vmap(midrange, (0, None)), (0, None)))(data, -9.0)
    assert_solved(solution, np.ptp(data, axis=-1) / 2)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.slow
def test_lowers_for_accelerators_without_callbacks_or_reduced_precision(platform):
    family = families.cvar(16, 3)

    def loss(returns):
        solution = batched(lambda r: family.solve(r, multipliers=True, refine=True))(returns)
        return solution.x.sum() + solution.value.sum()

    shape = jax.ShapeDtypeStruct((8, 16, 3), np.float32)
    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=[platform])(
            shape
        ).mlir_module()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert not re.search(
        r"custom_call @(?!Sharding)|stablehlo\.(send|recv|outfeed)|small_call", text
    )
    working = {"cuda": "f64", "tpu": "f32"}[platform]
    assert f"tensor<8x5x4x{working}>" in text, "the whole batch of simplices is stepped at once"
    assert ("f64" in text) == (platform == "cuda")


@pytest.mark.parametrize(("data", "working"), [("float64", None), ("float32", "float64")])
@pytest.mark.slow
def test_a_tpu_is_not_asked_to_read_the_bits_of_a_float64(data, working):
    def loss(A):
        def fit(x):
            return jnp.abs(A @ x - 1).max() + jnp.linalg.eigvalsh(A[:3] * x[0])[-1]

        ball = {"constraints": lambda x: jnp.linalg.norm(x) - 1}
        return minimize(fit, jnp.zeros(3), **ball, dtype=working).x.sum()

    with jax.enable_x64(data == "float64"):
        exported = jax.export.export(jax.jit(jax.vmap(jax.grad(loss))), platforms=["tpu"])
        text = exported(jax.ShapeDtypeStruct((8, 5, 3), data)).mlir_module()
    assert "f64" in text and not re.search(r"bitcast_convert.*f64", text)


@pytest.mark.slow
def test_export_for_a_gpu_with_a_symbolic_number_of_samples():
    def centre(samples):
        return minimize(lambda x: (x - samples.mean()) ** 2, 0.0).x

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("samples"), float)
    exported = jax.export.export(jax.jit(centre), platforms=["cpu", "cuda"])(shape)
    np.testing.assert_allclose(exported.call(np.arange(6.0)), 2.5)


@pytest.mark.parametrize("mapper", [jax.vmap, batched])
@pytest.mark.slow
def test_export_with_a_symbolic_batch_size(mapper, dtype):
    def solve(data):
        mean = minimize(lambda x: jnp.sum((x - data) ** 2), 0.0).x
        return mean, jax.grad(lambda data: midrange(data, -9.0).x)(data)

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("count, 5"), dtype)
    exported = jax.export.export(jax.jit(mapper(solve)))(shape)
    for count in (1, 7):
        data = np.random.default_rng(count).normal(size=(count, 5)).astype(dtype)
        means, slopes = exported.call(data)
        is_end = (data == data.min(1, keepdims=True)) | (data == data.max(1, keepdims=True))
        np.testing.assert_allclose(means, data.mean(1), atol=1e-6)
        np.testing.assert_allclose(slopes, is_end / 2, atol=1e-6)


@pytest.mark.usefixtures("on_cpu")
def test_other_batch_sizes_seldom_compile_and_never_trace():
    traces = []

    def double(x):
        traces.append(None)
        return 2 * x

    def check(count):
        np.testing.assert_array_equal(batched(double)(np.arange(count)), 2 * np.arange(count))

    compiled = [
        compiles(lambda count=count: check(count)) for count in (9, 3, 50, 5000, 1500, 1, 10**5)
    ]
    assert compiled == [True, False, False, True, False, False, False] and len(traces) == 1


def test_an_accelerator_solves_few_spare_rows():
    job = types.SimpleNamespace(platform="gpu", mesh=types.SimpleNamespace(size=1))
    for count in (1, 3, 17, 1000, 1025, 4096, 20_000, 66_000):
        assert count <= sizes.choose(job, count, 1, 2**20, []) <= 1.125 * count + 1


@pytest.mark.parametrize("is_argument", [True, False])
@pytest.mark.usefixtures("on_cpu")
def test_shared_data_make_chunks_shorter(is_argument, monkeypatch):
    def capacity(rows, transform=lambda function: function):
        def fit(shift, given):
            A = given if is_argument else table
            return minimize(lambda x: jnp.abs(A @ x - shift).sum(), np.zeros(8)).value

        table = np.ones((rows, 8))
        with pytest.raises(InterruptedError) as caught:
            batched(transform(fit), (0, None))(
                np.zeros((10**3, rows if rows < 99 else 1)), table if is_argument else None
            )
        return caught.value.args[0]

    def refuse(job, count, workers, capacity, compiled):
        raise InterruptedError(capacity)

    monkeypatch.setattr(sizes, "choose", refuse)
    assert capacity(64) == capacity(64, jax.grad) == 256 and capacity(100_000) <= 2


@pytest.mark.parametrize("count", [0, 1, 7, 1000])
def test_batched_is_vmap_for_any_size(count):
    def function(pair, shared, scale):
        return {"sum": pair[0] @ shared + scale, "same": pair[1]}

    rng = np.random.default_rng(0)
    args = ((rng.normal(size=(3, count)), np.arange(count)), np.ones(3))
    axes, scale = ((-1, 0), None), rng.normal(size=count)
    found, expected = (f(function, axes)(*args, scale=scale) for f in (batched, jax.vmap))
    jax.tree.map(np.testing.assert_allclose, found, expected)
    jax.tree.map(
        np.testing.assert_allclose, jax.jit(batched(function, axes))(*args, scale=scale), expected
    )


def clipped(target, gap):
    """The target within [0, gap], or -1 if that is empty. No status is returned."""
    limits = {"constraints": lambda x: jnp.stack([x - gap, -x])}
    solution = minimize(lambda x: (x - target) ** 2, 0.0, **limits)
    return jnp.where(solution.status == Status.INFEASIBLE, -1.0, solution.x)


@pytest.mark.slow
def test_batched_compiles_cuts_only_once_a_guess_fails(monkeypatch):
    jax.clear_caches()
    traced, run_round = [], loop.run_round
    monkeypatch.setattr(loop, "run_round", jax.jit(lambda *a: traced.append(1) or run_round(*a)))
    targets, gaps = np.linspace(-1, 2, 1000), np.ones(1000)
    solve = batched(clipped)
    np.testing.assert_allclose(solve(targets, gaps), targets.clip(0, 1), atol=1e-14)
    assert not traced
    gaps[900] = -1
    for _ in range(2):
        expected = np.where(gaps < 0, -1, targets.clip(0, 1))
        np.testing.assert_allclose(solve(targets, gaps), expected, atol=1e-14)
    assert traced


@pytest.mark.slow
def test_a_failed_guess_repeats_no_effect_and_escapes_no_transformation():
    seen = []

    def noisy(target, gap):
        jax.debug.callback(lambda t: seen.append(float(t)), target)
        return clipped(target, gap)

    data = np.array([0.5, 2.0]), np.array([1.0, -1.0])
    for function in (noisy, jax.jit(clipped)):
        np.testing.assert_allclose(batched(function)(*data), [0.5, -1])
    jax.effects_barrier()
    assert sorted(seen) == [0.5, 2.0]


def checked_on_the_host(x):
    def check(x):
        assert np.isfinite(x).all()
        return x

    return jax.pure_callback(check, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")


def halved_below_one(x):
    return jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)


@pytest.mark.slow
@pytest.mark.parametrize("use", [checked_on_the_host, halved_below_one])
def test_no_callback_or_loop_sees_a_failed_guess(use):
    def gap(center):  # the guess fails at this kink, and its gap is inf
        return use(minimize(lambda x: jnp.linalg.norm(x - center), np.zeros(2)).gap)

    assert np.all(batched(gap)(np.array([[1.0, 2.0], [3.0, -1.0]])) <= 1e-8)


def test_batched_takes_random_keys_and_closes_over_tracers():
    keys = jax.random.split(jax.random.key(0), 20)
    draws = jax.vmap(jax.random.normal)(keys)
    np.testing.assert_allclose(batched(jax.random.normal)(keys), draws)
    slope = jax.grad(lambda t: batched(lambda key: t * jax.random.normal(key))(keys).sum())(2.0)
    assert slope == pytest.approx(draws.sum())
    inside = jax.jit(lambda: batched(jnp.sin)(np.arange(9.0)))()
    np.testing.assert_allclose(inside, np.sin(np.arange(9.0)))


def test_progress_is_shown_only_on_request(capsys):
    batched(jnp.sin)(np.zeros(300))
    assert capsys.readouterr().err == ""
    batched(jnp.sin, progress=True)(np.zeros(300))
    assert "300/300" in capsys.readouterr().err


@pytest.mark.usefixtures("on_cpu")
def test_ctrl_c_drops_the_remaining_chunks():
    calls, interrupted = [], threading.Event()

    def on_host(x):
        calls.append(len(x))
        if len(calls) == 3:
            os.kill(os.getpid(), signal.SIGINT)
        interrupted.wait(0.2)
        return x

    def function(x):
        return jax.pure_callback(
            on_host, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims"
        )

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    with pytest.raises(KeyboardInterrupt):
        batched(function)(np.zeros(10**5))
    signal.signal(signal.SIGINT, before)
    interrupted.set()
    for thread in threading.enumerate():
        if thread.name.startswith("ThreadPoolExecutor"):
            thread.join(10)
    assert sum(calls) < 10**5 / 2


def test_large_lapack_batches_do_not_run_on_every_core(monkeypatch):
    def blocks(order, function=jnp.linalg.cholesky, dtype=float):
        return may_block_thread_pool(jax.make_jaxpr(function)(np.ones((32, order, order), dtype)))

    monkeypatch.setattr(jaxlib.version, "__version_info__", (0, 11, 1))
    assert not blocks(40)
    monkeypatch.setattr(jaxlib.version, "__version_info__", (0, 11, 0))
    assert blocks(40) and not blocks(4)
    assert blocks(6, jnp.linalg.svdvals, complex) and not blocks(6, jnp.linalg.svdvals)
    if hasattr(jax.lax.linalg, "ormqr"):
        A = np.ones((32, 40, 40))
        assert may_block_thread_pool(jax.make_jaxpr(jax.lax.linalg.ormqr)(A, A[:, 0], A))


@pytest.mark.parametrize(
    "call, name",
    [
        (lambda: batched(3), "fn"),
        (lambda: batched(jnp.add, devices=2), "devices"),
        (lambda: batched(jnp.add)(np.zeros(2), np.zeros(3)), "in_axes"),
        (lambda: batched(jnp.add)(np.zeros(2), 1.0), "in_axes"),
        (lambda: batched(jnp.add, (0,))(np.zeros(2), np.zeros(2)), "in_axes"),
    ],
)
def test_mistakes(call, name):
    with pytest.raises((TypeError, ValueError), match=name):
        call()


def test_large_lapack_batches_finish_on_this_release():
    matrices = np.tile(4 * np.eye(40), (2048, 1, 1))
    np.testing.assert_allclose(batched(jnp.linalg.cholesky)(matrices), matrices / 2)


def test_a_traced_call_makes_each_effect_once():
    seen = []

    def noisy(x):
        jax.debug.callback(lambda x: seen.append(float(x)), x)
        return 2 * x

    np.testing.assert_array_equal(jax.jit(batched(noisy))(np.arange(257.0)), 2 * np.arange(257))
    jax.effects_barrier()
    assert sorted(seen) == list(range(257))


@pytest.mark.usefixtures("on_cpu")
def test_a_chunk_shrinks_until_its_compiled_program_fits_the_device(monkeypatch):
    def spread(x):
        return jnp.sort(jnp.outer(x, x).ravel())[-1]

    def recorded(job, size, compiled):
        tried.append((size, compiled.memory_analysis().temp_size_in_bytes))
        return within_memory(job, size, compiled)

    tried, within_memory = [], sizes.within_memory
    monkeypatch.setattr(sizes, "memory_of", lambda device: 2**20)
    monkeypatch.setattr(sizes, "within_memory", recorded)
    data = np.random.default_rng(0).random((1000 * num_cores(), 50))
    np.testing.assert_allclose(batched(spread)(data), data.max(1) ** 2)
    (_, too_much), (size, needed) = tried
    assert too_much > 2**20 >= needed > 2**18 and size > 1


@pytest.mark.parametrize("collective", [jax.lax.pmean, lambda x, axis: x + jax.lax.psum(x, axis)])
def test_a_named_axis_in_a_function_is_refused(collective):
    def solve(target):
        return minimize(lambda x: collective(jnp.abs(x - target), "problems"), 0.0)

    with pytest.raises(TypeError, match=r"objective uses a named axis.*pass it in args"):
        jax.vmap(solve, axis_name="problems")(np.arange(3.0))
