"""`minimize_batch` and `maximize_batch` on one device."""

import contextlib
import os
import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxndo as ndo
from jaxndo import Status
from jaxndo._src.api.batch import streaming
from jaxndo._src.batching import eager
from jaxndo._src.batching.backlog import Backlog
from jaxndo._src.batching.batch import Batch
from jaxndo._src.batching.schedule import choose_schedule
from jaxndo._src.driver.call import Options
from jaxndo._src.driver.task import read_task
from tests.support.descent import Descent, distance

COUNT = 37
RNG = np.random.default_rng(0)
MATRICES, TARGETS = RNG.normal(size=(COUNT, 9, 3)), RNG.normal(size=(COUNT, 9))
CENTERS = RNG.uniform(1, 5, (COUNT, 2))
QUICK = {"method": Descent()}


def worst_residual(x, matrix, target):
    return jnp.max(jnp.abs(matrix @ x - target))


def chebyshev(matrix, target):
    """The optimal value by HiGHS, and its gradient with respect to the target."""
    rows = np.block([[matrix, -np.ones((9, 1))], [-matrix, -np.ones((9, 1))]])
    found = linprog([0, 0, 0, 1], rows, np.concatenate([target, -target]), bounds=(None, None))
    return found.fun, found.ineqlin.marginals[:9] - found.ineqlin.marginals[9:]


def assert_same(found, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12, strict=True), found, expected)


@contextlib.contextmanager
def compilations():
    seen = []
    listen = lambda event, *_, **__: (
        seen.append(event) if event.endswith("backend_compile_duration") else None
    )
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="module")
def exact():
    return [np.array(column) for column in zip(*map(chebyshev, MATRICES, TARGETS), strict=True)]


@pytest.fixture(scope="module")
def by_vmap():
    return jax.vmap(lambda center: ndo.minimize(distance, np.zeros(2), (center,), **QUICK))(CENTERS)


def test_the_default_method_matches_highs_and_failures_stay_apart(exact):
    targets = TARGETS.copy()
    targets[5] = np.nan
    sols = ndo.minimize_batch(worst_residual, np.zeros(3), (MATRICES, targets))
    sound = np.arange(COUNT) != 5
    assert sols.status[5] == Status.NONFINITE
    np.testing.assert_array_equal(sols.success, sound)
    np.testing.assert_allclose(sols.value[sound], exact[0][sound], rtol=1e-6)


def test_the_gradient_through_a_batch_matches_the_multipliers(exact):
    total = lambda b: ndo.minimize_batch(worst_residual, np.zeros(3), (MATRICES, b), rtol=1e-9).value.sum()
    np.testing.assert_allclose(jax.jit(jax.grad(total))(TARGETS), exact[1], atol=1e-5)


@pytest.mark.parametrize(("chunk_size", "batching"), [(None, "auto"), (5, "auto"), (None, "lockstep")])
def test_every_schedule_gives_the_answers_of_vmap(by_vmap, chunk_size, batching):
    options = {"chunk_size": chunk_size, "batching": batching, **QUICK}
    solve = lambda centers: ndo.minimize_batch(distance, np.zeros(2), (centers,), **options)
    assert len(np.unique(by_vmap.calls)) > 5
    assert_same(solve(CENTERS), by_vmap)
    assert_same(jax.jit(solve)(CENTERS), by_vmap)


def test_a_method_with_lanes_shares_them_when_its_round_is_not_one_kernel(by_vmap):
    class InFours(Descent):
        lanes = 4

    sorting = lambda x, center: jnp.sum(jnp.sort(jnp.abs(x - center)))
    task = read_task(sorting, np.zeros(2), (CENTERS[0],), Options(method=InFours()))
    batch = Batch.of(task).with_axis(COUNT, [False] * len(jax.tree.leaves(task)))
    assert choose_schedule(batch, False, None, on_cpu=True).width == 4
    assert_same(ndo.minimize_batch(sorting, np.zeros(2), (CENTERS,), method=InFours()).x, by_vmap.x)
    mapped = jax.vmap(lambda center: ndo.minimize(sorting, np.zeros(2), (center,), method=InFours()))
    assert_same(mapped(CENTERS).x, by_vmap.x)


def test_a_batch_of_batches(by_vmap):
    solve = lambda centers: ndo.minimize_batch(distance, np.zeros(2), (centers,), **QUICK)
    sols = jax.vmap(solve)(CENTERS[:36].reshape(4, 9, 2))
    assert_same(sols.x.reshape(36, 2), by_vmap.x[:36])


def test_a_function_may_close_over_a_traced_value(by_vmap):
    def solve(shift):
        return ndo.minimize_batch(lambda x, c: distance(x, c + shift), np.zeros(2), (CENTERS,), **QUICK)

    assert_same(jax.vmap(solve)(jnp.zeros(1)).x[0], by_vmap.x)


def test_axes_of_starts_arguments_and_options():
    def closeness(x, data, weight):
        return -weight * distance(x["at"], data["center"] + data["shift"])

    data, starts = {"center": CENTERS.T, "shift": np.ones(2)}, {"at": -CENTERS}
    uppers, limits = np.linspace(0.5, 3, COUNT), np.where(np.arange(COUNT) == 3, 2, 500)
    sols = ndo.maximize_batch(
        closeness,
        starts,
        (data, 2.0),
        in_axes=(0, ({"center": -1, "shift": None}, None)),
        option_axes={"domain": 0, "max_calls": 0},
        domain=ndo.Box(-10, uppers),
        max_calls=limits,
        **QUICK,
    )
    assert sols.calls[3] == 2
    assert sols.status[3] == Status.MAX_CALLS
    expected = np.minimum(CENTERS + 1, uppers[:, None])
    np.testing.assert_allclose(np.delete(sols.x["at"], 3, 0), np.delete(expected, 3, 0), atol=0.3)


def test_a_batch_resumes_to_the_same_answers(by_vmap):
    begun = ndo.minimize_batch(distance, np.zeros(2), (CENTERS,), max_calls=3, keep_state=True, **QUICK)
    assert_same(ndo.minimize_batch(distance, np.zeros(2), (CENTERS,), resume=begun, max_calls=2000), by_vmap)


def test_new_data_sizes_and_tolerances_neither_trace_nor_compile():
    traces = []

    def counted(x, center):
        traces.append(1)
        return distance(x, center)

    ndo.minimize_batch(counted, np.zeros(2), (CENTERS,), rtol=1e-3, method=Descent())
    before = len(traces)
    with compilations() as seen:
        more = np.tile(CENTERS, (20, 1))
        ndo.minimize_batch(counted, np.ones(2), (more,), rtol=1e-5, method=Descent(step=0.5))
        ndo.minimize_batch(counted, np.ones(2), (CENTERS[:20],), rtol=1e-5, method=Descent())
    assert (len(traces), seen) == (before, [])


def test_a_file_on_disk_is_read_piece_by_piece(tmp_path, by_vmap, monkeypatch):
    np.save(tmp_path / "centers.npy", CENTERS)
    lengths, window = [], streaming.window
    monkeypatch.setattr(streaming, "window", lambda *args: lengths.append(args[3]) or window(*args))
    centers = np.load(tmp_path / "centers.npy", mmap_mode="r")
    assert_same(ndo.minimize_batch(distance, np.zeros(2), (centers,), chunk_size=5, **QUICK), by_vmap)
    assert set(lengths) == {5}


@pytest.mark.parametrize("count", [0, 1])
def test_the_smallest_batches(by_vmap, count):
    sols = ndo.minimize_batch(distance, np.zeros(2), (CENTERS[:count],), **QUICK)
    assert_same(sols, jax.tree.map(lambda leaf: leaf[:count], by_vmap))


def test_float32_under_strict_promotion_and_with_keys_as_data():
    fun = lambda x, key: distance(x, jax.random.uniform(key, (2,), jnp.float32, 1, 2))
    keys = jax.random.split(jax.random.key(0), 5)
    solve = lambda keys: ndo.minimize_batch(fun, np.zeros(2, np.float32), (keys,), **QUICK)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.checking_leaks():
        streamed, whole = solve(keys), jax.jit(solve)(keys)
    assert streamed.value.dtype == np.float32
    assert np.all(streamed.value < 0.3)
    assert_same(streamed, whole)


@pytest.mark.parametrize("by_vmap", [True, False], ids=["vmap", "minimize_batch"])
def test_a_straggler_holds_up_only_the_lanes_and_not_the_batch(by_vmap):
    evaluated = []

    def oracle(x, center):
        count = lambda x: evaluated.append(x.size // 2) or np.zeros(x.shape[:-1], np.float32)
        zero = jax.pure_callback(count, jax.ShapeDtypeStruct((), np.float32), x, vmap_method="broadcast_all")
        return distance(x, center) + zero, jnp.sign(x - center)

    centers, options = np.full((256, 2), 3.5), {"batching": "lockstep", **QUICK}
    centers[7] = 50
    if by_vmap:
        sols = jax.vmap(lambda c: ndo.minimize(ndo.Oracle(oracle), np.zeros(2), (c,), **options))(centers)
    else:
        sols = ndo.minimize_batch(ndo.Oracle(oracle), np.zeros(2), (centers,), **options)
    assert sols.calls[7] > 10 * sols.calls[0]
    assert sols.calls.sum() <= sum(evaluated) <= 1.5 * sols.calls.sum()


@pytest.mark.parametrize("batching", ["chunked", "lockstep"])
def test_under_vmap_a_large_oracle_needs_memory_only_for_the_lanes(batching):
    table = np.random.default_rng(0).normal(size=(1000, 2))
    fun = lambda x, center: jnp.max(jnp.abs(table @ (x - center)))
    solve = jax.jit(jax.vmap(lambda c: ndo.minimize(fun, np.zeros(2), (c,), batching=batching, **QUICK)))
    scratch = solve.lower(np.zeros((10_000, 2))).compile().memory_analysis().temp_size_in_bytes
    assert 0 < scratch < 10_000 * table[:, 0].nbytes / 20


def test_an_idle_thread_takes_over_half_of_what_a_slow_one_has_not_begun():
    backlog, taken = Backlog(20, 16, 2), []
    piece = backlog.take()
    assert (piece, backlog.take()) == (range(10), range(10, 20))
    assert backlog.share(piece, 2) == piece
    idle = threading.Thread(target=lambda: taken.append(backlog.take()))
    idle.start()
    while (kept := backlog.share(piece, 2)) == piece:
        time.sleep(0.001)
    idle.join()
    assert (kept, taken) == (range(6), [range(6, 10)])


def test_ctrl_c_stops_a_batch_that_would_take_hours(monkeypatch):
    monkeypatch.setattr(eager, "next_passes", lambda *_: interrupt() or 1000)
    once = iter([lambda: os.kill(os.getpid(), signal.SIGINT)])
    interrupt = lambda: next(once, lambda: None)()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ndo.minimize_batch(distance, np.zeros(2), (CENTERS * 1e9,), max_calls=2**30, **QUICK)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("jaxndo")]


def test_ctrl_c_while_the_threads_start_leaves_none_solving(monkeypatch):
    start, threads, bursts = threading.Thread.start, [], []

    def interrupted(thread):
        start(thread)
        if thread.name.startswith("jaxndo"):
            threads.append(thread)
            thread.join(0.5)  # time to begin a burst, if it is let
            raise KeyboardInterrupt

    monkeypatch.setattr(threading.Thread, "start", interrupted)
    monkeypatch.setattr(eager.Pacer, "advance", lambda *arguments: bursts.append(arguments))
    with pytest.raises(KeyboardInterrupt):
        ndo.minimize_batch(distance, np.zeros(2), (CENTERS * 1e9,), max_calls=2**30, **QUICK)
    (thread,) = threads
    thread.join(60)
    assert not thread.is_alive() and not bursts


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"in_axes": (None, None)}, "maps none"),
        ({"in_axes": (0, 0)}, r"lengths \[2, 37\]"),
        ({"in_axes": (None, (0, 0))}, "in_axes"),
        ({"in_axes": (None, 2)}, "no axis 2"),
        ({"option_axes": {"cutoff": 0}}, "no such option"),
        ({"option_axes": {"cutoff": 0}, "cutoff": np.zeros(3)}, r"lengths \[3, 37\]"),
        ({"option_axes": {"history": 0}, "history": True}, "whole batch"),
        ({"option_axes": ["cutoff"]}, "must be a dict"),
        ({"cutoff": np.zeros(COUNT)}, "cutoff"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"chunk_size": 2.5}, "chunk_size"),
        ({"mesh": 4}, "mesh"),
        ({"upper_bound": 1}, "upper_bound"),
        ({"progress": "yes"}, "progress"),
    ],
)
def test_a_mistake_names_its_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ndo.minimize_batch(distance, np.zeros(2), (CENTERS,), **options)
