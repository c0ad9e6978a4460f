"""The server answers for the window that is asked for, or says why it has no row."""

import random
from contextlib import closing

import pytest

from beam_moments.pipelines.alerting.alerts import Alerts
from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.page.view import view
from beam_moments.pipelines.stored.history import History
from beam_moments.transforms.rows.row import to_millis
from tests.pipelines.dashboard.sample_rows import MINUTE, NOON, at, calendar_row, row

OUTAGE = range(101, 146)
MINUTES = [minute for minute in range(600) if minute not in OUTAGE]


def ask(board, minute=None, **address):
    if minute is not None:
        address["window"] = NOON + round(minute * MINUTE)
    return view(board, {name: str(value) for name, value in address.items()})


def own(minute, group=None):
    return row(minute, {f"{group}-{minute}": 1000 + minute % 7}, group=group)


@pytest.fixture(scope="module")
def restarted(tmp_path_factory):
    """Ten hours of two groups, thinned beyond the last 32 windows. Group b stops at minute 500."""
    folder = str(tmp_path_factory.mktemp("state"))
    with closing(History(folder, whole_windows=32)) as history:
        for minute in MINUTES:
            history.add([own(minute, group) for group in "ab"[: 1 + (minute < 500)]])
    with closing(History(folder, whole_windows=32)) as history:
        yield Board(alerts=Alerts(history=history), clock=at(600))


@pytest.mark.parametrize("group", "ab")
def test_any_time_gives_its_own_window_or_the_true_reason(restarted, group):
    seen = set()
    for minute in range(-2, 603):
        window = ask(restarted, minute + 0.5, group=group)["window"]
        assert window["start"] == NOON + minute * MINUTE
        seen.add(window["absence"])
        if window["row"]:
            assert window["row"] == own(minute, group)
        elif minute in MINUTES and (group == "a" or minute < 500):
            assert (window["absence"], minute < 568) == ("thinned", True)
        elif 0 <= minute < 600:
            assert window["absence"] in ({"gap"} if minute in OUTAGE else {"gap", "group"})
        else:
            assert window["absence"] == ("before" if minute < 0 else "after")
    assert seen >= {None, "thinned", "gap", "before", "after"}


def test_the_nearest_rows_are_offered_and_open(restarted):
    window = ask(restarted, 120, group="a")["window"]
    assert window["earlier"] < NOON + OUTAGE[0] * MINUTE
    assert window["later"] > NOON + OUTAGE[-1] * MINUTE
    for start in window["earlier"], window["later"]:
        shown = ask(restarted, window=start, group="a")["window"]["row"]
        assert shown == own((start - NOON) // MINUTE, "a")


def test_a_group_is_never_swapped_for_another(restarted):
    stopped, unknown = ask(restarted, group="b"), ask(restarted, group="nobody")
    assert (stopped["window"]["row"].group, stopped["latest"]["overdue"]) == ("b", True)
    assert stopped["latest"]["end"] < stopped["latest"]["until"] == NOON + 500 * MINUTE
    assert (unknown["group"], unknown["window"]["absence"]) == ("nobody", "group")


def test_a_window_that_memory_has_dropped_is_not_called_a_gap():
    board = Board(max_windows=5, clock=at(20))
    board.add([own(minute) for minute in range(20)])
    shown = ask(board, 3)
    assert (shown["window"]["absence"], shown["charts"]["gaps"]) == ("forgotten", [])


def test_rows_that_wait_to_be_judged_are_shown_beside_the_stored_ones(tmp_path):
    with (
        closing(History(str(tmp_path))) as history,
        closing(Alerts(history=history, gap_wait=600)) as alerts,
    ):
        board = Board(alerts=alerts, clock=at(6))
        for minute in 0, 1, 4, 5:
            board.add([own(minute)])
        assert [ask(board, minute)["window"]["row"] for minute in (1, 2, 4)] == [
            own(1),
            None,
            own(4),
        ]
        assert [(p["start"] - NOON) // MINUTE for p in ask(board)["charts"]["points"]] == [
            0,
            1,
            4,
            5,
        ]


def test_each_hour_of_a_day_of_25_hours_is_that_day():
    days = [calendar_row("day", f"2024-11-0{day}", f"2024-11-0{day + 1}") for day in range(1, 6)]
    board = Board()
    board.add(days)
    start = to_millis(days[2].window_start)
    found = [ask(board, window=start + hour * 60 * MINUTE)["window"]["row"] for hour in range(26)]
    assert found == [days[2]] * 25 + [days[3]]


def test_a_missing_sliding_window_is_not_answered_by_one_that_overlaps_it():
    board = Board()
    board.add([row(minute, length=5 * MINUTE) for minute in (0, 1, 3, 4)])
    assert ask(board, 2)["window"]["absence"] == "gap"
    assert ask(board, 3)["window"]["row"] == row(3, length=5 * MINUTE)


@pytest.mark.parametrize(
    ("address", "words"),
    [
        ({"source": "nope"}, "no source called nope"),
        ({"stream": '["nope","user",60000,false]'}, "no source called nope"),
        ({"stream": '["orders","other",60000,false]'}, "no rows of field other"),
        ({"stream": "[" * 5000}, "cannot be read"),
        ({"stream": "7"}, "cannot be read"),
        ({"window": "noon"}, "window, noon, cannot be read"),
        ({"window": 10**15}, "cannot be read"),
        ({"from": NOON, "to": NOON}, "ends before it starts"),
    ],
)
def test_a_link_that_cannot_be_followed_says_so(restarted, address, words):
    [notice] = ask(restarted, **address)["notices"]
    assert words in notice


def test_any_numbers_in_an_address_get_an_answer(restarted):
    chance, calendar = random.Random(1), Board()
    calendar.add([calendar_row("month", "2024-01-01", "2024-02-01", group="a")])
    times = [-60 * 10**12, -1, 0, NOON - 1, NOON, NOON + 1, NOON + 10**7, 250 * 10**12]
    for _ in range(100):
        names = chance.sample(["window", "from", "to", "range"], chance.randint(1, 4))
        for board in restarted, calendar:
            shown = ask(board, **{name: chance.choice(times) for name in names})
            assert shown["range"]["from"] < shown["range"]["to"]
