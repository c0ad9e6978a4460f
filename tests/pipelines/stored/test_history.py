from contextlib import closing

from beam_moments.pipelines.stored.history import History
from beam_moments.transforms.changes.change import Series
from tests.pipelines.stored.made_history import kept_rows
from tests.transforms.changes.traffic import MINUTE, MONDAY, hot, row, story, window_of


def test_a_complete_row_wins_and_sketches_are_left_out(tmp_path):
    whole, part = row(0, {"a": 5}), row(0, {"a": 2}, partial=True)
    with closing(History(str(tmp_path))) as history:
        history.add([part, row(0, {"a": 5}, sketch=b"sketch"), part])
    with closing(History(str(tmp_path))) as history:
        assert kept_rows(history) == [whole]


def test_old_windows_thin_out_but_those_of_a_change_stay(tmp_path):
    rows = story(hot, (), 257)
    with closing(History(str(tmp_path), whole_windows=16)) as history:
        for at, each in enumerate(rows):
            history.add([each], [(Series.of(each), MONDAY + at * MINUTE)] if at == 33 else [])
        kept = [window_of(each.window_start) for each in kept_rows(history)]
    assert kept[-16:] == list(range(241, 257))
    assert [at for at in kept if at < 128] == [0, 16, 32, 33, 48, 64, 80, 96, 112]


def test_the_file_stays_within_its_size(tmp_path):
    rows = story(hot, (), 1000)
    with closing(History(str(tmp_path), max_bytes=100_000)) as history:
        for start in range(0, 1000, 10):
            history.add(rows[start : start + 10])
        kept = kept_rows(history)
    assert (tmp_path / "history.sqlite").stat().st_size < 115_000
    assert kept[-10:] == rows[-10:]
    assert window_of(kept[0].window_start) < 200
