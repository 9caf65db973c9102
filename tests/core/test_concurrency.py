"""Forks, Python threads, too many workers and Ctrl-C."""

import ctypes
import os
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
from support import VARIANTS, assert_same, integers, run_script

import stc
from stc_backend.core import cache
from stc_backend.native import cpus


def test_parent_and_child_go_on_after_fork():
    run_script("""
        import os, signal, threading
        a, b = integers(rng, (300, 310)), integers(rng, (310, 290))
        expected = np.einsum("ij,jk", a, b)
        stc.set_num_threads(3)

        def check_variants():
            for forced in VARIANTS.values():
                with stc.options(**forced):
                    assert_same(stc.einsum("ij,jk", a, b), expected)

        def fork_and_check(check):
            child = os.fork()
            signal.alarm(60)  # a hang becomes a failure
            check()
            if child == 0:
                os._exit(0)
            assert os.waitpid(child, 0)[1] == 0

        check_variants()
        fork_and_check(check_variants)

        # Again, while another thread is inside a call and holds the pool.
        def one_call():
            with stc.options(algorithm="ab", levels=1):
                assert_same(stc.einsum("ij,jk", a, b), expected)

        def keep_busy():
            while not done.is_set():
                one_call()

        done = threading.Event()
        threading.Thread(target=keep_busy, daemon=True).start()
        for _ in range(10):
            fork_and_check(one_call)
        done.set()
    """)


def test_eight_threads_call_at_once_each_with_its_own_options():
    start = Barrier(len(VARIANTS))

    def work(number, name):
        rng = np.random.default_rng(number)
        # Half of the threads share a shape, and so perhaps a plan.
        a, b = integers(rng, (200 + number % 2 * number, 210)), integers(rng, (210, 190))
        expected = a @ b
        with stc.options(**VARIANTS[name]):
            start.wait(60)
            for _ in range(10):
                assert_same(stc.einsum("ij,jk", a, b), expected)
            return stc.explain("ij,jk", a, b).steps[0].algorithm

    with ThreadPoolExecutor(len(VARIANTS)) as pool:
        algorithms = list(pool.map(work, range(len(VARIANTS)), VARIANTS))
    assert algorithms[1:] == [forced["algorithm"] for forced in VARIANTS.values()][1:]


def test_far_more_threads_than_cpus_repeat_bit_for_bit(rng, variant):
    a, b = rng.normal(size=(2, 400, 400))
    before = stc.get_num_threads()
    stc.set_num_threads(8 * before)
    try:
        first, second = stc.einsum("ij,jk", a, b), stc.einsum("ij,jk", a, b)
    finally:
        stc.set_num_threads(before)
    assert_same(first, second)
    np.testing.assert_allclose(first, a @ b, atol=1e-10)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_default_thread_count_follows_affinity(monkeypatch):
    monkeypatch.delenv("STC_NUM_THREADS", raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        assert run_script("print(stc.get_num_threads())") == "1\n"
    finally:
        os.sched_setaffinity(0, allowed)


@pytest.mark.slow
def test_ctrl_c_stops_a_long_product_and_the_next_call_works():
    # Measured in work, not time: the signal comes as soon as `out` changes, and the call must
    # then stop before it has the product.
    run_script("""
        import os, signal, threading, time
        n = 9000
        a, out = np.ones((n, n)), np.empty((n, n))

        def interrupt_once_started():
            while np.isnan(out[::61, ::61]).all():
                time.sleep(0.01)
            os.kill(os.getpid(), signal.SIGINT)

        signal.signal(signal.SIGINT, signal.default_int_handler)
        small = integers(rng, (300, 300))
        for name, forced in VARIANTS.items():
            out[...] = np.nan
            threading.Thread(target=interrupt_once_started, daemon=True).start()
            with stc.options(**forced):
                try:
                    stc.einsum("ij,jk", a, a, out=out)
                except KeyboardInterrupt:
                    assert (out[::61, ::61] != n).any(), f"{name} ran to its end"
                else:
                    raise AssertionError(f"{name} swallowed the interrupt")
                assert_same(stc.einsum("ij,jk", small, small), small @ small)
    """)


needs_two_cpus = pytest.mark.skipif(sys.platform != "linux" or cpus.available() < 2, reason="needs two CPUs")


@needs_two_cpus
def test_a_forked_child_that_pins_itself_plans_for_one_cpu():
    source = """
        import os
        x = np.ones((400, 400))

        def threads():
            with recorded_steps() as steps:
                stc.matmul(x, x)
            return steps[0].threads

        assert threads() > 1
        if os.fork() == 0:
            os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
            os._exit(0 if threads() == stc.get_num_threads() == 1 else 1)
        assert os.wait()[1] == 0 and threads() > 1
    """
    run_script(source, OMP_NUM_THREADS="", STC_NUM_THREADS="")


@needs_two_cpus
def test_openblas_lends_its_threads_while_they_are_awake():
    if not hasattr(ctypes.CDLL(np._core._multiarray_umath.__file__), "gotoblas_pthread"):
        pytest.skip("this NumPy's BLAS has no threads to lend")
    source = """
        import os, signal, threading, time
        from threadpoolctl import threadpool_limits
        signal.alarm(120)  # a hang becomes a failure
        a, b = rng.normal(size=(2, 400, 400))

        def product(after_blas):
            a @ b if after_blas else time.sleep(0.4)
            with recorded_steps() as steps:
                return stc.matmul(a, b), steps[0].borrowed

        def borrows():
            results = [product(True) for _ in range(20)]
            assert all((result == alone).all() for result, _ in results)
            return any(borrowed for _, borrowed in results)

        def borrows_in_the_end():  # on a busy machine, OpenBLAS's worker may get too little CPU to look awake
            return any(borrows() for _ in range(100))

        product(True)
        alone, borrowed = product(False)
        assert not borrowed and borrows_in_the_end()
        with threadpool_limits(1, user_api="blas"):
            assert not borrows()

        # Forks and other callers, while a loan may be out.
        def keep_borrowing():
            while not done.is_set():
                assert (stc.matmul(a, b) == alone).all()

        done, others = threading.Event(), [threading.Thread(target=keep_borrowing) for _ in range(2)]
        for other in others:
            other.start()
            for _ in range(5):
                a @ b
                if os.fork() == 0:
                    signal.alarm(60)
                    os._exit(int((product(True)[0] != alone).any()))
                assert os.wait()[1] == 0
        done.set()
        [other.join() for other in others]
        assert borrows_in_the_end()
    """
    run_script(source, STC_NUM_THREADS="2", OPENBLAS_NUM_THREADS="2", OPENBLAS_THREAD_TIMEOUT="")


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="this Python has a GIL")
def test_the_gil_stays_off():
    run_script("""
        import sys
        with stc.patch():
            assert np.einsum("ij,jk", *np.ones((2, 99, 99)))[0, 0] == 99
        assert not sys._is_gil_enabled()
    """)


def test_threads_plan_patch_and_forget_at_once():
    start = Barrier(4)

    def work(number):
        rng = np.random.default_rng(number)
        start.wait(60)
        for turn in range(300):
            a, b, c = (integers(rng, (n, n)) for n in [rng.integers(2, 70)] * 3)
            want = (a.astype(int) @ b.astype(int) @ c.astype(int)).astype(float)
            assert_same(stc.einsum("ij,jk,kl->il", a, b, c), want)
            with stc.patch():
                assert_same(np.tensordot(a, b, 1) @ c, want)
            if turn % 50 == number:
                cache.forget()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
