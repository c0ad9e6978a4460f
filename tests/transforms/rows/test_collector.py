import gc
from contextlib import ExitStack

import pytest

from beam_moments.transforms.rows.collector import collect_rarely, collector_paused, freeze_loaded


@pytest.fixture(autouse=True)
def collector_is_put_back():
    thresholds = gc.get_threshold()
    yield
    gc.set_threshold(*thresholds)
    gc.unfreeze()
    gc.enable()


@pytest.mark.parametrize("running", [True, False])
def test_a_pause_leaves_the_collector_as_it_was(running):
    (gc.enable if running else gc.disable)()
    with collector_paused():
        assert not gc.isenabled()
    assert gc.isenabled() == running


def test_the_collector_runs_again_if_one_thread_leaves_just_as_another_enters(monkeypatch):
    other_thread, isenabled = ExitStack(), gc.isenabled
    other_thread.enter_context(collector_paused())

    def look_and_switch_threads():
        with other_thread:
            return isenabled()

    monkeypatch.setattr(gc, "isenabled", look_and_switch_threads)
    with collector_paused():
        pass
    assert isenabled()


@pytest.mark.parametrize(("before", "after"), [(700, 20_000), (90_000, 90_000)])
def test_collections_only_ever_become_rarer(before, after):
    gc.set_threshold(before, 11, 12)
    collect_rarely(20_000)
    assert gc.get_threshold() == (after, 11, 12)


def test_what_was_loaded_is_no_longer_walked():
    loaded = []
    freeze_loaded()
    assert not any(each is loaded for each in gc.get_objects())
