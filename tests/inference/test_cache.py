"""Compiled code passes from one process to the next, and is never stale. A new wrapper stands for a new process."""

import gc
import importlib
import os
import pkgutil
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental.compilation_cache import compilation_cache

from neuropyro.inference.gibbs import slice_sampling
from neuropyro.inference.numerics import draws
from neuropyro.inference.numerics.compilation import functions, keys, live_code, store
from neuropyro.inference.numerics.compilation.functions import LOAD_EVENT
from neuropyro.inference.numerics.runtime import Static, compile_only, compiled, shapes_of
from neuropyro.inference.program.binding import temper

STAGES = {"jaxpr_to_mlir_module_duration": "lower", "backend_compile_duration": "compile"}
ONES = np.ones(3)

pytestmark = pytest.mark.usefixtures("x64")


def use_jaxs_cache(path):
    jax.config.update("jax_compilation_cache_dir", path)
    compilation_cache.reset_cache()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NEUROPYRO_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    live_code.is_steady()
    live_code._changes.clear()  # as in a process where no test has patched anything
    before = jax.config.jax_compilation_cache_dir
    use_jaxs_cache(None)
    yield store.folder()
    use_jaxs_cache(before)


def afresh(function, *args):
    """The result of a first call, and the stages that it took."""
    stages = []

    def listen(event, _, fun_name="", **__):
        if fun_name == f"jit({function.__name__})":
            stages.append("load" if event == LOAD_EVENT else STAGES[event.rpartition("/")[2]])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        return np.asarray(compiled()(function)(*args)), " ".join(stages)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def doubled():
    """Of a function of the library."""
    result, stages = afresh(temper, ONES, 2.0)
    np.testing.assert_array_equal(result, 2 * ONES)
    return stages


def test_the_librarys_code_is_loaded_without_a_trace_and_changes_no_setting(folder):
    settings = dict(jax.config.values)
    assert [doubled(), doubled()] == ["lower compile", "load"]
    assert afresh(temper, np.ones(4), 2.0)[1] == "lower compile"
    assert jax.config.values == settings
    assert folder.stat().st_mode & 0o777 == 0o700
    assert {path.stat().st_mode & 0o777 for path in folder.iterdir()} == {0o600}


def test_a_users_function_is_traced_every_time_and_sees_what_it_reads_now():
    setting = {"factor": 2.0, "first": True}

    def scaled(first, second):
        return setting["factor"] * (first if setting["first"] else second)

    def call():
        result, stages = afresh(scaled, ONES, 10 * ONES)
        return result[0], stages

    assert [call(), call()] == [(2, "lower compile"), (2, "lower load")]
    setting["factor"] = 3.0
    assert call() == (3, "lower compile")
    setting["first"] = False  # the same program, on another argument
    assert call() == (30, "lower load")


@pytest.mark.parametrize("origin", ["a module", "exec"])
def test_a_users_class_in_the_librarys_function_is_never_stale(origin):
    found = []
    for rate in (1.0, 2.0):
        names = {"dist": dist} | ({"__name__": __name__} if origin == "a module" else {})
        exec(f"class Prior(dist.Normal):\n def log_prob(self, value): return -{rate} * value", names)
        found.append(afresh(slice_sampling.log_prior_within, names["Prior"](), 1.0)[0])
    assert found == [-1.0, -2.0]


def test_patches_handlers_settings_and_edits_are_seen(monkeypatch):
    def density():
        return afresh(slice_sampling.log_prior_of_log, dist.Exponential(1.0), 1.0)

    def moved():
        return afresh(draws.overrelax_normal, jax.random.key(0), ONES[:1], np.eye(1), ONES[:1])[0]

    before, _ = moved(), density()
    assert density() == (-1.0, "load")
    with numpyro.handlers.trace():
        assert density()[1] == "lower load"
    with jax.numpy_rank_promotion("raise"):
        assert density()[1] == "lower compile"
    with monkeypatch.context() as patch:
        patch.setattr(keys, "source_files", dict)  # as after an edit
        assert density()[1] == "lower load"
    with monkeypatch.context() as patch:
        patch.setattr(keys, "_machine", lambda: "another processor")
        assert density()[1] == "lower compile"
    with monkeypatch.context() as patch:
        patch.setattr(dist.Exponential, "log_prob", lambda self, value: -5 * value)
        patch.setattr(slice_sampling, "log_prior_within", lambda prior, value: 2 * prior.log_prob(value))
        assert density()[0] == -10.0
    with monkeypatch.context() as patch:
        patch.setattr(dist.Exponential, "log_prob", lambda self, value: -5 * value)
        assert density()[0] == -5.0
    with monkeypatch.context() as patch:
        patch.setattr(draws, "_RECOIL", 0.1)
        assert moved() != before
    assert (density(), moved()) == ((-1.0, "load"), before)


def test_a_trace_made_under_a_patch_is_not_filed_under_the_true_code(monkeypatch):
    """JAX keeps the traces of inner functions, so one may outlive its patch."""
    with monkeypatch.context() as patch:
        patch.setattr(draws, "_RECOIL", 0.1)
        afresh(jnp.exp, 1.0)
    assert [doubled(), doubled()] == ["lower compile", "lower load"]


def test_every_module_that_compiles_can_be_described():
    """Or else its functions would quietly be traced in every process."""
    for name in ("inference", "models", "results", "workflow", "checking"):
        package = importlib.import_module(f"neuropyro.{name}")
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if ".compilation" not in found.name:
                assert live_code._Module(importlib.import_module(found.name).__name__).digest


@pytest.mark.parametrize("is_nested", [False, True])
def test_data_that_a_function_reads_from_outside_are_not_kept(folder, is_nested):
    for data in np.random.default_rng(0).normal(size=(2, 50)):

        def weighted(value, data=data):
            return jax.jit(lambda value: value * data)(value) if is_nested else value * data

        result, stages = afresh(weighted, 2.0)
        np.testing.assert_array_equal(result, 2 * data)
        assert not any(data[:2].tobytes() in path.read_bytes() for path in folder.iterdir())
    assert stages == ("lower compile" if is_nested else "lower load")


def test_the_results_of_loaded_code_need_no_new_load(compilations):
    doubled()
    function, value = compiled()(temper), ONES
    with compilations() as names:
        for _ in range(3):
            value = function(value, 2.0)
    assert (names, value[0]) == (["jit(temper)"], 8)


@pytest.mark.parametrize("is_nested", [False, True])
def test_programs_that_differ_only_in_a_table_do_not_share_code(monkeypatch, is_nested):
    """As if the function were the library's, whose tables are written into its code."""
    monkeypatch.setattr(functions, "is_ours", lambda _: True)
    for number, table in enumerate(np.random.default_rng(0).normal(size=(2, 500))):

        def weighted(value, table=table):
            return jax.jit(lambda value: value * table)(value) if is_nested else value * table

        monkeypatch.setattr(functions, "call_key", lambda *_, number=number: str(number))
        for stages in ("lower compile", "load"):
            result, found = afresh(weighted, 2.0)
            np.testing.assert_array_equal(result, 2 * table)
            assert found == stages


def test_code_is_let_go_before_the_system_refuses_to_map_more(monkeypatch):
    function = compiled()(temper)
    function(ONES, 2.0)
    first = weakref.ref(function.variant(ONES, 2.0)[0])
    monkeypatch.setattr(functions, "_ARRIVALS_A_CHECK", 1)
    monkeypatch.setattr(functions, "_FUNCTIONS", [function])
    function(np.ones(4), 2.0)
    assert first() is not None
    monkeypatch.setattr(functions, "share_of_mappings", lambda: 0.7)
    assert function(np.ones(5), 2.0)[0] == 2
    gc.collect()
    assert first() is None
    assert function(ONES, 2.0)[0] == 2


def test_a_callback_is_the_one_of_this_process():
    def with_callback(callback):
        def called(value):
            return jax.pure_callback(callback, value, value)

        return afresh(called, np.zeros((), np.float32))[0]

    assert [with_callback(np.cos), with_callback(np.sin)] == [1, 0]


@pytest.mark.parametrize("damage", [b"", b"nonsense", "flip", "swap"])
def test_a_damaged_entry_is_compiled_again(folder, damage):
    doubled()
    paths = list(folder.iterdir())
    contents = [path.read_bytes() for path in paths]
    for path, own, other in zip(paths, contents, contents[::-1], strict=True):
        path.write_bytes({"flip": own[:-9] + bytes([own[-9] ^ 1]) + own[-8:], "swap": other}.get(damage, damage))
    assert [doubled(), doubled()] == ["lower compile", "load"]


def test_it_works_beside_jaxs_own_cache(folder, tmp_path):
    use_jaxs_cache(str(tmp_path / "jax"))
    least = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        assert [doubled(), doubled()] == ["lower compile", "load"]
        assert list((tmp_path / "jax").glob("jit_temper*"))
        for path in folder.iterdir():
            path.unlink()
        assert [doubled(), doubled()] == ["lower compile"] * 2  # from JAX's, whose copy cannot be saved again
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least)


def test_what_another_user_could_have_written_is_not_run(folder, monkeypatch):
    doubled()
    for path in folder.iterdir():
        path.chmod(0o666)
    assert [doubled(), doubled()] == ["lower compile", "load"]
    folder.chmod(0o777)
    assert doubled() == "lower compile"
    folder.chmod(0o700)
    monkeypatch.setattr(store, "_USER", store._USER + 1)
    folder.rename(folder.with_name(f"kernels-{store._USER}"))
    assert doubled() == "lower compile"


def test_a_cache_that_is_off_full_or_not_a_folder_costs_only_time(folder, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", refuse)
        assert [doubled(), doubled()] == ["lower compile"] * 2
    (tmp_path / "file").touch()
    monkeypatch.chdir(tmp_path)
    for setting in ("off", "file"):
        monkeypatch.setenv("NEUROPYRO_CACHE", setting)
        assert [doubled(), doubled()] == ["lower compile"] * 2
    assert sorted(tmp_path.rglob("*")) == [folder.parent, folder, tmp_path / "file"]


def test_the_cache_is_bounded_and_keeps_what_is_used(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 20_000)
    (folder / "notes.txt").touch()
    store.write("used", 1)
    for number in range(100):
        store.write(str(number), bytes(1000))
        os.utime(folder / f"{number}.kernel", (number, number))
        assert sum(path.stat().st_size for path in folder.iterdir()) <= 20_000
    assert (store.read("used"), store.read("0"), store.read("99")) == (1, None, bytes(1000))
    assert (folder / "notes.txt").exists()


def test_readers_see_whole_entries_while_others_write():
    def use(number):
        store.write("shared", bytes([number]) * 100_000)
        return len(set(store.read("shared")))

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(use, range(100))) == {1}


def test_shapes_start_a_compilation_that_the_call_then_uses(compilations):
    @compiled("name")
    def named(values, name):
        return {name: values + 1}, Static(len(values))

    shape = jax.ShapeDtypeStruct((3,), float)
    with compilations() as names:
        assert shapes_of(named, shape, "x") == ({"x": shape}, Static(3))
        assert not names
        compile_only(named, shape, "x")
        assert named(ONES, "x")[0]["x"].tolist() == [2, 2, 2]
    assert names == ["jit(named)"]


def test_jaxs_own_switches_still_work(compilations):
    logarithm, placed = compiled()(jnp.log), jax.device_put(ONES, jax.devices()[0])
    assert logarithm(placed).committed
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        logarithm(-ONES)
    with jax.disable_jit():
        assert compiled()(lambda value: float(value))(1.0) == 1.0


@pytest.mark.slow
def test_a_field_of_a_distribution_is_never_taken_for_another():
    """NumPyro orders them by the hash seed. The loaded code also calls LAPACK, which nothing has lowered there."""
    script = (
        "import jax, numpy as np, numpyro.distributions as dist\n"
        "from neuropyro.inference.gibbs.slice_sampling import log_prior_within\n"
        "from neuropyro.inference.numerics.draws import overrelax_normal\n"
        "from neuropyro.inference.numerics.runtime import compiled\n"
        "law, key, names = dist.Normal(1.0, 3.0), jax.random.key(0), []\n"
        "jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: names.append(event))\n"
        "moved = compiled()(overrelax_normal)(key, np.ones(2), np.eye(2), np.ones(2))\n"
        "print(law.gather_pytree_data_fields()[0], compiled()(log_prior_within)(law, 2.0), *np.asarray(moved), "
        f"names.count({LOAD_EVENT!r}))"
    )

    def process(seed):
        environment = os.environ | {"PYTHONHASHSEED": str(seed)}
        found = subprocess.run([sys.executable, "-c", script], env=environment, check=True, capture_output=True)
        assert not found.stderr
        return found.stdout.decode().split()

    def first_of_set(seed):
        command = [sys.executable, "-S", "-c", "print(*{*('loc', 'scale')})"]
        return subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": str(seed)})[:3]

    first, second = process(1), process(next(seed for seed in range(2, 99) if first_of_set(seed) != first_of_set(1)))
    assert first[0] != second[0]
    assert first[1:-1] == second[1:-1]
    assert float(first[1]) == pytest.approx(-0.5 / 9 - np.log(3 * np.sqrt(2 * np.pi)), rel=1e-6)
    assert (first[-1], second[-1]) == ("0", "2")
