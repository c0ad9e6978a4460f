from beam_moments.pipelines.alerting.alerts import open_alerts
from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.health import trouble
from beam_moments.pipelines.dashboard.metrics import MAX_PARTITIONS, render
from beam_moments.pipelines.dashboard.page.view import view
from beam_moments.pipelines.jobs.status import Status
from tests.pipelines.dashboard.sample_rows import MINUTE, at, hot_rows, row


def served(board, name):
    lines = render(board).decode().splitlines()
    return [line for line in lines if line.startswith(f"beam_moments_{name}{{")]


def test_the_overview_puts_the_troubled_first_and_hides_no_source():
    board = Board(clock=at(22))
    board.add([row(21, source=f"new-{n}") for n in range(40)])
    board.add([*hot_rows(), *(row(n, source="calm") for n in range(22))])
    board.set_status(Status("stuck", troubles=("stuck has no leader",)))
    board.set_status(Status("idle", lag=3))
    states = [line["state"]["name"] for line in view(board, {})["overview"]["lines"]]
    assert states == ["held", "ongoing", *["learning"] * 40, "steady", "waiting"]
    assert len(served(board, "f0")) == 42
    assert trouble(board).sentences == ["stuck has no leader."]
    assert view(board, {"source": "stuck"})["status"].source == "stuck"
    board.set_status(Status("calm", gone=True))
    assert len(served(board, "f0")) == 41


def test_the_partitions_furthest_behind_have_a_lag_series():
    board = Board()
    board.set_status(Status("t", partition_lags={"t": {n: n for n in range(MAX_PARTITIONS + 5)}}))
    lags = [float(line.split()[-1]) for line in served(board, "partition_lag_offsets")]
    assert sorted(lags) == list(range(5, MAX_PARTITIONS + 5))


def test_a_group_that_went_quiet_keeps_its_row_in_the_heat_map():
    board = Board(clock=at(2))
    board.add([row(0, {"a": 5}, group="10"), *(row(n, {"a": 2}, group="9") for n in (0, 1))])
    heat = view(board, {})["heat"]
    assert [column["records"] for column in heat["columns"]] == [7, 2]
    cells = [(each["group"], [c and c[0] for c in each["cells"]]) for each in heat["rows"]]
    assert cells == [("9", [2, 2]), ("10", [5, None])]


def test_a_source_with_a_group_that_stopped_is_not_steady_and_a_gap_is_a_column():
    board = Board(clock=at(15))
    board.add([row(14, source="other"), *(row(n, group="a") for n in range(12))])
    board.add([*(row(n, group="b") for n in range(12)), row(13, group="a"), row(14, group="a")])
    first = view(board, {})["overview"]["lines"][0]
    assert first["source"] == "orders"
    assert first["state"]["name"] in ("quiet", "ongoing")
    columns = view(board, {"source": "orders"})["heat"]["columns"]
    assert [column["records"] for column in columns[-4:]] == [2000, 0, 1000, 1000]


def test_a_change_and_the_history_outlive_a_restart(tmp_path):
    with open_alerts(state=str(tmp_path)) as alerts:
        Board(alerts=alerts).add([*(row(n) for n in range(-60, 0)), *hot_rows()])
    with open_alerts(state=str(tmp_path)) as alerts:
        board = Board(alerts=alerts)
        labels = 'field="user",key="bot",kind="hot_key",source="orders",window="1m"'
        assert served(board, "change") == [f"beam_moments_change{{{labels}}} 1.0"]
        assert len(view(board, {})["charts"]["points"]) == 82
        assert len(view(board, {"range": str(70 * MINUTE)})["charts"]["points"]) == 70
        board.add([row(n) for n in range(22, 30)])
        assert served(board, "change") == []
        assert [each["kind"] for each in view(board, {})["changes"]["shown"]] == ["hot_key"]
