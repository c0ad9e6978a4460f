"""Each source's state, its age, and its line in the overview."""

import pytest

from beam_moments.pipelines.alerting.alerts import Alerts
from beam_moments.pipelines.alerting.mutes import Mute, Mutes
from beam_moments.pipelines.dashboard.board import Board, Command
from beam_moments.pipelines.dashboard.health import trouble
from beam_moments.pipelines.jobs.status import Status
from beam_moments.pipelines.notify.explain_command import ExplainCommand
from beam_moments.pipelines.settings.rules import Rules
from tests.pipelines.alerting.live import Clock, play, rule
from tests.pipelines.dashboard.page.test_windows import ask
from tests.transforms.changes.traffic import MINUTE, MONDAY, accounts, hot, row, story


def board_of(rows, now, **settings):
    board = Board(clock=Clock(now), **settings)
    board.add(rows)
    return board


def state(board, **address):
    found = ask(board, **address)["state"]
    return found["name"], found["since"] and (found["since"] - MONDAY) // MINUTE


@pytest.mark.parametrize(
    ("now", "status", "expected"),
    [
        (32, None, ("steady", 0)),
        (34, None, ("stale", 30)),
        (90, {"lag": 5}, ("stale", 30)),
        (90, {"read_to_end_at": 90}, ("idle", 30)),
        (90, {"read_to_end_at": 60}, ("stale", 30)),
        (90, {"read_to_end_at": 90, "first_open_end": 91}, ("idle", 30)),
        (90, {"read_to_end_at": 90, "first_open_end": 31}, ("stale", 30)),
        (31, {"troubles": ("no leader",)}, ("held", 31)),
    ],
)
def test_old_rows_are_never_steady(now, status, expected):
    board = board_of(story(accounts, (), 30), now)
    if status:
        times = {name: Clock(at)() for name, at in status.items() if name.endswith(("_at", "_end"))}
        board.set_status(Status("orders", **status | times))
    assert state(board) == expected


def test_a_change_that_lasted_when_the_rows_stopped_is_not_called_ongoing():
    rows = story(hot, range(25, 30), 30)
    assert state(board_of(rows, 30)) == ("ongoing", 25)
    stopped = ask(board_of(rows, 5000))
    assert (stopped["state"]["name"], stopped["changes"]["shown"][0]["stale"]) == ("stale", True)


@pytest.mark.parametrize(("grace", "name"), [(0, "stale"), (10, "steady")])
def test_rows_that_keep_coming_late_are_stale_unless_the_grace_allows_it(grace, name):
    board = Board(clock=(clock := Clock()), command=Command(grace=grace * MINUTE))
    for clock.at, each in enumerate(story(accounts, (), 30), 11):
        board.add([each])
    assert state(board)[0] == name


@pytest.mark.parametrize("part", ["group", "field"])
def test_the_change_of_a_group_or_field_that_stopped_is_not_called_ongoing(part):
    rows = story(hot, range(25, 30), 30, **{part: "b"}) + story(accounts, (), 240, **{part: "a"})
    board = Board(clock=Clock(240))
    board.add(rows)
    [change] = (each for each in ask(board)["changes"]["shown"] if each["kind"] == "hot_key")
    assert change["end"] or change["stale"]
    assert (ask(board)["state"]["change"] or {}).get("kind") != "hot_key"
    shown = ask(board, source="orders", **{part: "b"})
    assert shown["range"]["from"] <= shown["window"]["start"] == MONDAY + 29 * MINUTE


def test_a_row_from_the_future_makes_neither_its_source_nor_the_others_live():
    rows = [*story(accounts, (), 30), row(10**5, {"a": 1}), *story(accounts, (), 30, source="b")]
    overview = ask(board_of(rows, 3000))["overview"]
    assert overview["states"] == {"ahead": 1, "stale": 1}
    assert (overview["stopped"], overview["end"]) == (True, MONDAY + 30 * MINUTE)


def test_a_source_whose_rows_have_turned_partial_is_not_judged():
    rows = story(accounts, (), 30) + [row(at, hot(at), partial=True) for at in range(30, 60)]
    assert state(board_of(rows, 60)) == ("partial", 30)
    assert state(board_of(rows[:31], 31))[0] == "steady"


def test_a_key_that_is_hot_from_the_start_keeps_a_source_learning_for_a_day():
    assert state(board_of(story(hot, range(60), 60), 60)) == ("learning", 0)
    assert state(board_of(story(hot, range(1500), 1500), 1500))[0] == "steady"
    few = [row(minute, {"yes": 300, "no": 200}) for minute in range(60)]
    assert state(board_of(few, 60))[0] == "steady"


def test_a_group_that_stopped_hours_ago_stays_in_the_heat_map():
    rows = story(accounts, (), 400, group="a") + story(accounts, (), 6, group="b")
    shown = ask(board_of(rows, 400))
    assert (shown["state"]["name"], shown["state"]["quiet"]) == ("quiet", ("b",))
    stopped = shown["heat"]["rows"][1]
    assert (stopped["group"], any(stopped["cells"])) == ("b", False)
    assert stopped["last"] == MONDAY + 6 * MINUTE


def test_a_line_has_the_busiest_key_of_any_field_and_no_figure_that_is_old():
    second = row(29, {"x": 60, "y": 40}, field="page")
    board = board_of([*story(accounts, (), 30), second, *story(accounts, (), 20, source="old")], 30)
    old, orders = ask(board)["overview"]["lines"]
    assert [(each["field"], each["distinct"]) for each in orders["fields"]] == [
        ("account", 40),
        ("page", 2),
    ]
    assert (orders["fields"][1]["key"], orders["share"]) == ("x", 0.6)
    assert ("records" in old, old["trend"][-11] > 0, old["trend"][-10:]) == (
        False,
        True,
        [None] * 10,
    )


def test_changes_are_counted_and_searched_beyond_those_that_are_listed():
    rows = [
        each
        for n in range(130)
        for each in story(lambda at, n=n: hot(at, f"whale-{n}."), [12, 13], 14, source=f"t{n}")
    ]
    board = board_of(rows, 14)
    listed = ask(board)["changes"]
    assert (listed["count"], len(listed["shown"])) == (130, 100)
    assert len(ask(board, listed=300)["changes"]["shown"]) == 130
    found = ask(board, search="WHALE-99.")
    assert [each["source"] for each in found["changes"]["shown"]] == ["t99"]
    assert [each["source"] for each in found["overview"]["lines"]] == ["t99"]


def test_a_silence_of_all_groups_opens_on_their_chart():
    board = Board(clock=(clock := Clock()))
    play(board, clock, story(lambda _: {}, range(20, 30), 31, group="a"))
    [silence] = ask(board)["changes"]["shown"]
    shown = ask(board, **{name: value for name, value in silence["address"].items() if value})
    assert (silence["group"], shown["notices"], shown["group"]) == (None, [], "a")
    assert (shown["window"]["start"], shown["window"]["absence"]) == (MONDAY + 20 * MINUTE, "gap")


def test_mutes_and_rules_are_told_only_where_they_apply_and_name_no_receiver(tmp_path):
    mutes = Mutes(str(tmp_path))
    mutes.add([Mute("^ord", MONDAY, MONDAY + 60 * MINUTE, "deploy")], MONDAY)
    rules = Rules(
        [rule("other", at_most=5000), rule("orders", notify=("http://localhost/s3cret",))]
    )
    rows = story(hot, [28, 29], 30) + story(hot, [28, 29], 30, source="other")
    shown = ask(board_of(rows, 30, alerts=Alerts(rules, mutes=mutes)))
    found = {each["source"]: each["rules"] for each in shown["overview"]["lines"]}
    assert [(r["numbers"], r["at_most"], len(r["mutes"])) for r in found.values()] == [
        ((2,), None, 1),
        ((1,), 5000, 0),
    ]
    muted = {each["source"]: each["muted"] for each in shown["changes"]["shown"]}
    assert muted == {"orders": True, "other": False}
    assert "s3cret" not in repr(shown)


@pytest.mark.parametrize(
    ("name", "source", "start", "note"),
    [
        ("watch", "orders", "orders -b k:1", ""),
        ("watch", "a,b", "a -b k:1", "run it for each"),
        ("dashboard", "my logs/a.csv", "'my logs/a.csv' -b k:1", "add its options"),
        ("dashboard", "--output=x", "TOPIC_OR_FILE -b k:1", "add its options"),
    ],
)
def test_a_change_has_its_explain_command(name, source, start, note):
    command = Command(name, explain=ExplainCommand(("-b", "k:1"), None))
    board = board_of(story(hot, range(20, 25), 30, source=source), 30, command=command)
    explain = ask(board)["changes"]["shown"][0]["explain"]
    times = "--from 2025-01-06T00:20:00Z --to 2025-01-06T00:25:00Z"
    assert explain["line"] == f"beam-moments explain {start} {times}"
    assert note in explain["note"] if note else not explain["note"]


def test_a_limit_is_not_passed_off_as_the_usual():
    alerts = Alerts(Rules([rule("orders", at_most=10)]))
    [change] = ask(board_of(story(accounts, (), 3), 3, alerts=alerts))["changes"]["shown"]
    assert (change["usual"], change["basis"]) == (10, "limit")


def test_one_cause_of_many_sources_is_one_sentence():
    board = Board()
    for n in range(20):
        board.set_status(Status(f"t{n}", troubles=(f"topic 't{n}', partition 0: no answer",)))
    assert trouble(board).sentences == ["20 sources (t0, t1, t10 and 17 more): no answer."]
