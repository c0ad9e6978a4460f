from contextlib import closing

from beam_moments.pipelines.stored.history import History
from beam_moments.transforms.changes.change import Series
from tests.transforms.changes.traffic import MINUTE, MONDAY, hot, row, story, window_of

ALL = ("orders", "account", MINUTE, 0, 2**62)


def test_a_complete_row_wins_and_sketches_are_left_out(tmp_path):
    whole, part = row(0, {"a": 5}), row(0, {"a": 2}, partial=True)
    with closing(History(str(tmp_path))) as history:
        history.add([part, row(0, {"a": 5}, sketch=b"sketch"), part])
    with closing(History(str(tmp_path))) as history:
        assert history.rows(*ALL) == list(history.recent()) == [whole]
        assert history.span(*ALL[:3]) == (MONDAY, MONDAY)
        assert history.span("other", "account", MINUTE) is None


def test_old_windows_thin_out_but_those_of_a_change_stay(tmp_path):
    rows = story(hot, (), 257)
    with closing(History(str(tmp_path), whole_windows=16)) as history:
        for at, each in enumerate(rows):
            history.add([each], [(Series.of(each), MONDAY + at * MINUTE)] if at == 33 else [])
        kept = [window_of(each.window_start) for each in history.rows(*ALL)]
        few = [window_of(each.window_start) for each in history.rows(*ALL, limit=8)]
    assert kept[-16:] == list(range(241, 257))
    assert [at for at in kept if at < 128] == [0, 16, 32, 33, 48, 64, 80, 96, 112]
    assert len(few) == 8
    assert 33 in few


def test_the_file_stays_within_its_size(tmp_path):
    rows = story(hot, (), 1000)
    with closing(History(str(tmp_path), max_bytes=100_000)) as history:
        for start in range(0, 1000, 10):
            history.add(rows[start : start + 10])
        kept = history.rows(*ALL)
    assert (tmp_path / "history.sqlite").stat().st_size < 115_000
    assert kept[-10:] == rows[-10:]
    assert window_of(kept[0].window_start) < 200
