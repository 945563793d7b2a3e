import threading

import numpy as np
import pytest

from otexact.compiled.threads import map_on_threads, now, stop_if_abandoned


def test_outcomes_keep_their_order():
    assert map_on_threads(lambda k: k * k, range(100), 3) == [k * k for k in range(100)]


def test_the_first_error_is_raised_though_a_later_one_comes_sooner():
    has_failed = threading.Event()

    def fail(item):
        if item == 0:
            assert has_failed.wait(60)
        has_failed.set()
        raise KeyError(item)

    with pytest.raises(KeyError, match="0"):
        map_on_threads(fail, range(2), 2)


def test_an_error_abandons_nested_work_after_it():
    has_started = threading.Event()

    def spin(_):
        has_started.set()
        while True:
            stop_if_abandoned()

    def work(item):
        if item:
            map_on_threads(spin, range(2), 2)
        assert has_started.wait(60)
        raise KeyError(item)

    before = threading.active_count()
    with pytest.raises(KeyError):
        map_on_threads(work, range(2), 2)
    assert threading.active_count() == before


def test_ctrl_c_is_heard_while_the_caller_waits_for_a_helper(run_python):
    """`interrupt_main` sends no signal, so like Ctrl-C on Windows it cannot end a single wait."""
    script = """
        import _thread, signal, threading, time
        from otexact.compiled.threads import map_on_threads, stop_if_abandoned
        signal.signal(signal.SIGINT, signal.default_int_handler)
        both, gave_up = threading.Barrier(2), []
        def work(_):
            both.wait()
            if threading.current_thread() is not threading.main_thread():
                time.sleep(0.5)
                _thread.interrupt_main()
                for _ in range(3000):
                    stop_if_abandoned()
                    time.sleep(0.01)
                gave_up.append(True)
        try:
            map_on_threads(work, range(2), 2)
        except KeyboardInterrupt:
            print(gave_up)
    """
    assert run_python(script) == "[]"


def test_the_clock_ticks_far_more_often_than_windows_default():
    readings = [now()]
    while len(readings) < 50:
        if (reading := now()) != readings[-1]:
            readings.append(reading)
    assert min(np.diff(readings)) < 1e-3
