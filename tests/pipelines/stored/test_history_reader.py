"""Reading is quick, does not hold up writing, and is not misled by it."""

import re
import sqlite3
import threading
from contextlib import closing
from itertools import count

import pytest

from beam_moments.pipelines.stored import history_reader
from beam_moments.pipelines.stored.database import Database
from beam_moments.pipelines.stored.history import History
from beam_moments.pipelines.stored.history_reader import StoredSeries
from beam_moments.pipelines.stored.history_tables import VERSION_1, life_of, pack
from beam_moments.transforms.changes.change import Series
from beam_moments.transforms.errors import RunError
from tests.pipelines.dashboard.sample_rows import MINUTE, NOON
from tests.pipelines.stored.made_history import (
    ALWAYS,
    covered,
    kept_rows,
    made,
    start_of,
    stretches_of,
)


def between_pages(monkeypatch, action):
    """Makes pages small, and calls `action` after each query of the reader."""
    ask = history_reader._ask

    def asking(*arguments):
        found = ask(*arguments)
        action()
        return found

    monkeypatch.setattr(history_reader, "_PAGE", 5)
    monkeypatch.setattr(history_reader, "_ask", asking)


@pytest.mark.parametrize("group", [None, "a"])
def test_every_statement_finds_its_stream_by_an_index(tmp_path, group):
    rows, statements = [made(minute, group=group) for minute in range(400)], []
    with (
        closing(Database(str(tmp_path), "history.sqlite", VERSION_1)) as old,
        old.transaction() as sql,
    ):
        sql.execute("insert into streams values (1, 'orders', 'user', ?)", (MINUTE,))
        first = NOON, group or 0, life_of(NOON, MINUTE), pack(rows[0])
        sql.execute("insert into rows values (1, ?, ?, ?, 0, ?)", first)
    with closing(History(str(tmp_path), max_bytes=80_000, whole_windows=64)) as history:
        with history.database.transaction() as sql:
            sql.set_trace_callback(statements.append)
        series = Series.of(rows[0])
        for at in range(0, 400, 20):
            history.add(rows[at : at + 20] + rows[:1], [(series, NOON)])
        stored = StoredSeries(history, series)
        stored.span(), stored.window(NOON), stored.totals(*ALWAYS), stored.life_at(NOON)
        stored.nearest(group, NOON, later=True), stored.nearest(group, NOON, later=False)
        stored.stretches(group, *ALWAYS), kept_rows(history)
        sql.set_trace_callback(None)
        shapes = {re.sub(r"x'\w*'|-?\d+", "", each): each for each in statements}.values()
        steps = [
            (step, statement)
            for statement in shapes
            for *_, step in sql.execute(f"explain query plan {statement}")
            if re.match(r"(SCAN|SEARCH) (TABLE )?(rows|stretches)\b", step)
        ]
    assert {statement.split()[0] for _, statement in steps} == {"select", "update", "delete"}
    assert len(steps) > 15
    assert [each for each in steps if not re.match(r"SEARCH .*\(stream=\?", each[0])] == []


@pytest.mark.parametrize("page", range(10))
def test_a_reader_that_races_with_thinning_sees_each_window_once(tmp_path, monkeypatch, page):
    """There is a thinning after every page, and after one of them it merges most stretches."""
    minutes, pages = count(200), count()
    with closing(History(str(tmp_path), whole_windows=8)) as history:
        history.add([made(minute) for minute in range(199)])
        history.add([made(199)])
        stored = StoredSeries(history, Series.of(made(0)))

        def write():
            history.add([made(next(minutes)) for _ in range(200 if next(pages) == page else 1)])

        between_pages(monkeypatch, write)
        found = stored.stretches(None, NOON, NOON + 200 * MINUTE)
    ((start, end),) = covered(span for each in found for span in each.spans)
    assert start == NOON and end >= NOON + 200 * MINUTE
    assert sum(each.windows for each in found) == (end - start) // MINUTE


def test_a_write_finishes_while_a_long_read_is_between_pages(tmp_path, monkeypatch):
    rows, finished = [made(minute) for minute in range(23)], []

    def write():
        writer = threading.Thread(target=history.add, args=([made(len(finished), source="other")],))
        writer.start()
        writer.join(30)
        finished.append(not writer.is_alive())

    with closing(History(str(tmp_path))) as history:
        history.add(rows)
        between_pages(monkeypatch, write)
        assert [each.start for each in stretches_of(history, rows[0])] == list(map(start_of, rows))
    assert finished == [True] * 5


def test_a_window_of_more_groups_than_a_page_comes_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(history_reader, "_PAGE", 5)
    window = {str(n): made(0, group=str(n)) for n in range(12)}
    with closing(History(str(tmp_path))) as history:
        history.add([made(0), *window.values()])
        assert StoredSeries(history, Series.of(window["0"])).window(NOON) == window


USES = {
    "recall": ("rows set json", kept_rows),
    "window": ("rows set json", lambda h: StoredSeries(h, Series.of(made(0))).window(NOON)),
    "chart": ("stretches set figures", lambda history: stretches_of(history, made(0))),
    "thin": ("stretches set figures", lambda history: [history.add([made(n)]) for n in (50, 99)]),
    "upgrade": (
        "streams set summarised = 0; update rows set json",
        lambda history: stretches_of(history, made(0)),
    ),
}


@pytest.mark.parametrize("use", USES)
def test_a_damaged_value_is_reported_each_time_with_the_files_name(tmp_path, use):
    with closing(History(str(tmp_path))) as history:
        history.add([made(minute) for minute in range(50)])
    with closing(sqlite3.connect(tmp_path / "history.sqlite")) as sql:
        sql.executescript(f"update {USES[use][0]} = x'c1c1'")
    with closing(History(str(tmp_path), whole_windows=8)) as history:
        for _ in range(2):
            with pytest.raises(RunError, match=r"cannot use .*history\.sqlite.*If it is damaged"):
                USES[use][1](history)


def test_damaged_pages_are_reported_with_the_files_name(tmp_path):
    with closing(History(str(tmp_path))) as history:
        history.add([made(minute) for minute in range(200)])
    path = tmp_path / "history.sqlite"
    size = path.stat().st_size
    path.write_bytes(path.read_bytes()[: size // 2].ljust(size, b"\xff"))
    with (
        pytest.raises(RunError, match=r"cannot use .*history\.sqlite.*If it is damaged"),
        closing(History(str(tmp_path))) as history,
    ):
        kept_rows(history)
