import gc
from contextlib import ExitStack

import pytest

from beam_moments.transforms.rows.collector import collector_paused


@pytest.fixture(autouse=True)
def collector_is_put_back():
    yield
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
