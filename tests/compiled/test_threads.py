import threading

import pytest

from otexact.compiled.threads import map_on_threads, stop_if_abandoned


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
