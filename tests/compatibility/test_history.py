"""A history.sqlite of each release opens whole, and goes on."""

import json
import threading
import zlib
from base64 import b64decode
from contextlib import closing

import pytest
from msgspec.structs import replace

from beam_moments.pipelines.alerting.alerts import Alerts
from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.page.view import view
from beam_moments.pipelines.stored import history as writing
from beam_moments.pipelines.stored import history_upgrade
from beam_moments.pipelines.stored.history import History
from tests.compatibility import history_inputs as given
from tests.compatibility.history_inputs import FIRST, LAST, MINUTE
from tests.compatibility.releases import SECOND, releases_since
from tests.pipelines.stored.made_history import kept_rows, stretches_of

pytestmark = pytest.mark.parametrize("release", releases_since(SECOND))
SERIES = [(source, group) for source, groups in given.GROUPS.items() for group in groups]


@pytest.fixture
def saved(samples, release, tmp_path):
    """Writes the file, and returns the rows that the release served from it."""
    sample = samples(release, "history")
    for name, packed in sample["files"].items():
        (tmp_path / name).write_bytes(zlib.decompress(b64decode(packed)))
    kept = {source: json.loads(text) for source, text in sample["kept"].items()}
    return [given.row(minute, source, group) for source in kept for minute, group in kept[source]]


def opened(folder, **options):
    return closing(History(str(folder), whole_windows=given.WHOLE, **options))


def check_gaps(history, saved, later=()):
    """A window with a row is no gap. An outage is one, as far as the kept windows can show it."""
    for source, group in SERIES:
        stretches = stretches_of(history, given.row(0, source, group))
        spans = [span for each in stretches for span in each.spans]
        shown = [(at - FIRST) // MINUTE for span in spans for at in range(*span, MINUTE)]
        assert len(shown) == len(set(shown)) == sum(each.windows for each in stretches)
        assert set(shown) >= {*given.MINUTES, *later}
        # Of the four outages' windows, the release would have kept every 16th, 8th, 4th and 1st.
        for outage, spacing in zip(given.OUTAGES, (16, 8, 4, 1), strict=True):
            sure = [minute for minute in outage if minute % spacing == 0]
            assert not set(shown) & set(range(sure[0], sure[-1] + 1))
        kept = {given.minute_of(each) for each in saved if each.source == source} | set(later)
        for each in stretches:
            own = {(at - FIRST) // MINUTE for span in each.spans for at in range(*span, MINUTE)}
            assert each.sampled == bool(own - kept)


def test_the_page_shows_every_kept_row_and_only_real_gaps(saved, tmp_path):
    minutes = {given.minute_of(each) for each in saved if each.source == "orders"}
    assert given.NOTABLE in minutes and len(minutes) < len(given.MINUTES) / 3
    with opened(tmp_path) as history:
        board = Board(alerts=Alerts(history=history))

        def window(minute, source="orders", group=None):
            query = {"source": source, "window": str(FIRST + minute * MINUTE)}
            return view(board, query | ({"group": group} if group else {}))["window"]

        for each in saved:
            assert window(given.minute_of(each), each.source, each.group)["row"] == each
        assert {window(n)["absence"] for n in set(given.MINUTES) - minutes} == {"sampled"}
        assert {window(n)["absence"] for n in (64, 260, 355, 430)} == {"gap"}
        assert {window(n, "young")["absence"] for n in range(433, 440)} == {"gap"}
        check_gaps(history, saved)


def test_a_file_that_may_have_been_full_shows_only_real_gaps(saved, tmp_path):
    """The release thinned such a file further, and did not note how far."""
    with closing(History(str(tmp_path), max_bytes=10_000)) as history:
        check_gaps(history, saved)


@pytest.mark.parametrize("pages", [0, 1, 5])
def test_an_interrupted_upgrade_resumes(saved, tmp_path, monkeypatch, pages):
    put, left = history_upgrade.put_stretches, iter(range(pages))

    def interrupted(*arguments, **options):
        put(*arguments, **options)
        if next(left, None) is None:
            raise KeyboardInterrupt

    monkeypatch.setattr(history_upgrade, "_PAGE", 15)
    with monkeypatch.context() as patch, opened(tmp_path) as history:
        patch.setattr(history_upgrade, "put_stretches", interrupted)
        with pytest.raises(KeyboardInterrupt):
            stretches_of(history, given.row(0, "clicks", "eu"))
    with opened(tmp_path) as history:
        check_gaps(history, saved)
        assert {row.identity: row for row in kept_rows(history)} == {r.identity: r for r in saved}


def test_writing_goes_on_and_upgrades_a_few_pages_at_a_time(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(history_upgrade, "_PAGE", 15)
    monkeypatch.setattr(writing, "_UPGRADE_PAGES", 2)
    unpacked, unpack, later = [], history_upgrade.unpack, range(LAST, LAST + 200)
    monkeypatch.setattr(history_upgrade, "unpack", lambda b: unpacked.append(b) or unpack(b))
    with opened(tmp_path) as history:
        for minute in later:
            before = len(unpacked)
            history.add([replace(each, partial=False) for each in given.window(minute)])
            assert len(unpacked) - before <= 2 * 15
        kept = kept_rows(history)
        assert len(kept) < len(saved) + len(later)
        assert all(row in kept for row in given.window(given.NOTABLE) + given.window(later[-1]))
        check_gaps(history, saved, later)
        assert not any(each.partial for each in stretches_of(history, given.window(0)[0]))


def test_old_rows_that_come_again_leave_no_false_gap(saved, tmp_path):
    with opened(tmp_path) as history:
        history.add([row for minute in (0, 1, 2, 3, 130) for row in given.window(minute)])
        check_gaps(history, saved)


def test_writing_does_not_wait_for_a_reader_that_upgrades(saved, tmp_path, monkeypatch):
    unpack, finished = history_upgrade.unpack, []

    def write():
        for minute in range(LAST + 1, LAST + 20):
            history.add([given.row(minute, "orders", None)])

    def unpacking(packed):
        if not finished:
            finished.append(False)
            writer = threading.Thread(target=write, daemon=True)
            writer.start()
            writer.join(30)
            finished[0] = not writer.is_alive()
        return unpack(packed)

    monkeypatch.setattr(history_upgrade, "unpack", unpacking)
    with opened(tmp_path) as history:
        stretches_of(history, given.row(0, "orders", None))
        assert finished == [True]
        stretches = stretches_of(history, given.row(0, "orders", None))
    assert stretches[-1].end == FIRST + (LAST + 20) * MINUTE
