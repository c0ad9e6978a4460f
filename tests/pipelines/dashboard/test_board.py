from concurrent.futures import ThreadPoolExecutor

from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.page.view import view
from beam_moments.pipelines.jobs.status import Status
from beam_moments.transforms.monitor.tally import Tally
from tests.pipelines.dashboard.sample_rows import MINUTE, NOON, at, flat, row


def kept(board):
    return [
        entry.row()
        for history in board.histories()
        for window in history.windows.values()
        for entry in window.values()
    ]


def test_a_complete_row_beats_a_partial_one_and_otherwise_the_later_wins():
    board = Board()
    for each, partial, winner in [
        (1, True, 1),
        (2, True, 2),
        (3, False, 3),
        (4, True, 3),
        (5, False, 5),
    ]:
        board.add([row(0, {"a": each}, partial=partial)])
        assert [kept_row.records for kept_row in kept(board)] == [winner]


def test_the_newest_windows_are_kept_in_order_however_they_arrive():
    board = Board(max_windows=3)
    for minute in (4, 0, 9, 2, 7, 1):
        board.add([row(minute)])
    assert kept(board) == [row(4), row(7), row(9)]


def test_a_stream_of_many_groups_does_not_push_out_a_small_one():
    limit = 100 * len(row(group="00").to_json())
    board = Board(max_bytes=limit)
    for minute in range(20):
        board.add([row(minute), *(row(minute, field="page", group=f"{g:02}") for g in range(20))])
    large, small = board.histories()
    assert (len(large.windows), len(small.windows)) == (4, 20)
    assert sum(len(each.to_json()) for each in kept(board)) <= limit


def test_the_latest_complete_window_outlives_the_limit():
    board = Board(max_bytes=1)
    board.add([row(0), row(1), row(2, partial=True), row(3, partial=True)])
    assert kept(board) == [row(1), row(3, partial=True)]


def test_the_stream_unused_for_longest_gives_way(monkeypatch):
    monkeypatch.setattr("beam_moments.pipelines.dashboard.board.MAX_STREAMS", 32)
    board = Board()
    board.add([row(field=f"f{n}") for n in range(32)])
    board.add([row(1, field="f0"), row(field="new")])
    fields = {history.stream.field for history in board.histories()}
    assert fields == {"f0", "new", *(f"f{n}" for n in range(2, 32))}


def test_windows_of_other_lengths_and_groupings_are_other_streams():
    board = Board()
    board.add([row(), row(length=60 * MINUTE), row(length=0), row(group="a")])
    assert len(board.histories()) == 4


def test_sketches_are_not_kept():
    board = Board()
    board.add([row(sketch=b"x" * 1000, estimator_sketches={"hll": b"y"})])
    assert kept(board) == [row()]


def test_a_status_does_not_change_after_it_was_given():
    board, tally = Board(), Tally(counted=1)
    board.set_status(Status("orders", {"user": tally}))
    tally.counted = 2
    assert board.statuses()["orders"].tallies["user"].counted == 1


def test_writers_and_readers_at_once_lose_no_row():
    board = Board()

    def work(group):
        for minute in range(40):
            board.add([row(minute, {"a": 1}, group=group)])
            view(board, {})

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, "abcd"))
    assert len(kept(board)) == 160


def test_the_view_goes_to_the_field_and_group_that_changed_until_told_otherwise():
    board = Board(clock=at(21))
    for minute in range(21):
        hot = {"bot": 900} if minute >= 19 else {}
        board.add([row(minute, field="page"), row(minute, flat(500), group="big")])
        board.add([row(minute, flat() | hot, group="small")])
    shown = view(board, {})
    assert (shown["stream"]["field"], shown["group"]) == ("user", "small")
    assert (shown["window"]["start"], shown["window"]["pinned"]) == (NOON + 20 * MINUTE, False)
    chosen = view(board, {"group": "big", "window": str(NOON)})
    assert (chosen["window"]["row"], chosen["window"]["pinned"]) == (
        row(0, flat(500), group="big"),
        True,
    )


def test_any_of_10000_groups_can_be_found_but_few_are_sent():
    board = Board()
    board.add([row(0, {"a": 1 + g}, group=f"Shop-{g}") for g in range(10_000)])
    groups = view(board, {})["groups"]
    assert (groups["count"], len(groups["shown"])) == (10_000, 50)
    assert groups["shown"][0]["group"] == "Shop-9999"
    assert [g["group"] for g in view(board, {"find": "shop-0"})["groups"]["shown"]] == ["Shop-0"]
