"""A range has the windows that its name says, and thinning hides neither a peak nor an outage."""

import random
from contextlib import ExitStack, closing

import pytest

from beam_moments.pipelines.alerting.alerts import Alerts
from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.stored.history import History
from tests.pipelines.dashboard.page.test_windows import ask
from tests.pipelines.dashboard.sample_rows import MINUTE, NOON, at, row, spring_days

HOUR = 60 * MINUTE
_CHANCE = random.Random(2)
# By minute and group. Group b has an outage of its own.
RECORDS = {
    (minute, group): _CHANCE.randrange(100, 10_000)
    for minute in range(1400)
    for group in "ab"
    if not (301 <= minute < 346 or (group == "b" and 900 <= minute < 903))
}


def within(span, group):
    starts = range((span["start"] - NOON) // MINUTE, (span["end"] - NOON) // MINUTE)
    return [RECORDS[minute, group] for minute in starts if (minute, group) in RECORDS]


@pytest.fixture(scope="module", params=["memory", "history"])
def board(request, tmp_path_factory):
    with ExitStack() as stack:
        history = None
        if request.param == "history":
            folder = str(tmp_path_factory.mktemp("state"))
            history = stack.enter_context(closing(History(folder, whole_windows=64)))
        board = Board(alerts=Alerts(history=history), clock=at(1400))
        rows = [row(minute, {"k": n}, group=group) for (minute, group), n in RECORDS.items()]
        for first in range(0, len(rows), 20):
            board.add(rows[first : first + 20])
        yield board


def test_each_stretch_has_its_lowest_and_highest_and_the_gaps_are_exact(board):
    charts = ask(board, range=24 * HOUR, group="b")["charts"]
    assert len(charts["points"]) <= 400
    for point in charts["points"]:
        counts = within(point, "b")
        assert point["values"]["records"] == (min(counts), max(counts))
    assert sum(point["windows"] for point in charts["points"]) == 1400 - 48
    gaps = [tuple((time - NOON) // MINUTE for time in gap) for gap in charts["gaps"]]
    assert gaps == [(301, 346), (900, 903)]


@pytest.mark.parametrize("span", [(0, 1400), (290, 360), (895, 905)])
def test_each_cell_of_the_heat_map_has_its_records_and_its_missing_windows(board, span):
    heat = ask(board, **{"from": NOON + span[0] * MINUTE, "to": NOON + span[1] * MINUTE})["heat"]
    assert [each["group"] for each in heat["rows"]] == ["a", "b"]
    for each in heat["rows"]:
        for column, cell in zip(heat["columns"], each["cells"], strict=True):
            counts = within(column, each["group"])
            assert (cell or [0, 0])[:2] == [sum(counts), len(counts)]
            assert column["windows"] * MINUTE == column["end"] - column["start"]


@pytest.mark.parametrize(
    ("now", "kind", "points", "gaps"),
    [(121, "last", 6, 0), (150, "last", 3, 1), (999, "final", 6, 0)],
)
def test_the_last_hour_has_six_windows_of_ten_minutes_and_ends_now(now, kind, points, gaps):
    board = Board(clock=at(now))
    board.add([row(minute, length=10 * MINUTE) for minute in range(0, 120, 10)])
    shown = ask(board, range=HOUR)
    assert shown["range"]["to"] - shown["range"]["from"] == HOUR
    found = shown["range"]["kind"], len(shown["charts"]["points"]), shown["charts"]["gap_count"]
    assert found == (kind, points, gaps)


def test_a_day_of_23_hours_counts_as_a_day_and_leaves_no_gap():
    board = Board()
    board.add(spring_days())
    charts = ask(board, range=4 * 24 * HOUR)["charts"]
    assert (len(charts["points"]), charts["gaps"]) == (4, [])


def test_a_range_leaves_the_chosen_window_and_group_alone(board):
    shown = ask(board, 1338, range=HOUR, group="b")
    assert shown["window"]["row"] == row(1338, {"k": RECORDS[1338, "b"]}, group="b")


def test_a_partial_window_does_not_pull_down_its_stretch():
    board = Board(clock=at(1000))
    board.add([row(n, {"k": 1 if n == 501 else 50}, partial=n == 501) for n in range(1000)])
    points = ask(board, range=24 * HOUR)["charts"]["points"]
    assert {point["values"]["records"] for point in points} == {(50, 50)}
    assert sum(point["partial"] for point in points) == 1


@pytest.mark.parametrize(
    ("sort", "first"), [("", "g119"), ("records", "g0"), ("-f0", "g7"), ("-name", "g99")]
)
def test_groups_are_sorted_before_the_first_are_taken(sort, first):
    board = Board()
    board.add(
        [row(0, {"a": 9 + g} | ({"b": 1} if g == 7 else {}), group=f"g{g}") for g in range(120)]
    )
    assert ask(board, sort=sort)["groups"]["shown"][0]["group"] == first
