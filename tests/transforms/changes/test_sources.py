"""What happens to a whole source is one change, and a policy decides what is raised."""

import random
from datetime import date

import pytest
from msgspec.structs import replace

from beam_moments.transforms.changes.change import Series
from beam_moments.transforms.changes.detector import Detector
from beam_moments.transforms.changes.measures import WindowMeasures
from beam_moments.transforms.changes.policy import Policy
from tests.transforms.changes.traffic import (
    HOUR,
    MINUTE,
    MONDAY,
    accounts,
    changes,
    hot,
    outline,
    row,
    story,
    window_of,
)

VOLUMES = {
    "silent": lambda at: {},
    "surge": lambda at: accounts(at, 2400),
    "drop": lambda at: accounts(at, 120),
}
ORDERS = Series("orders", "account", None, MINUTE)


def together(*stories):
    return sorted((each for rows in stories for each in rows), key=lambda r: r.window_start)


def live(rows, until, *, clock=True, restart=False, follow=None, **policy):
    """Feeds a window at a time. With `restart`, the state is saved and restored after each."""
    detector, events, saved = Detector(lambda _: Policy(**policy)), [], {}
    if follow:
        detector.follow(follow, MONDAY)
    for end in range(MONDAY + MINUTE, MONDAY + (until + 1) * MINUTE, MINUTE):
        for each in rows:
            if each.window_end.timestamp() * 1000 == end:
                events += detector.add(each)
        if clock:
            events += detector.pass_time("orders", MONDAY, end)
        if restart:
            for series, parts in detector.unsaved():
                saved[series] = saved.get(series, {}) | parts
            detector = Detector(lambda _: Policy(**policy))
            for series in sorted(saved, key=repr):
                detector.restore(series, {name: p for name, p in saved[series].items() if p})
    return list({change.identity: change for change in events}.values())


WAYS = {
    "stored": lambda rows, until, **policy: changes(rows, **policy),
    "live": live,
    "restarting": lambda *given, **policy: live(*given, restart=True, **policy),
    "rows alone": lambda *given, **policy: live(*given, clock=False, **policy),
}
every_way = pytest.mark.parametrize("judge", WAYS.values(), ids=WAYS)


@every_way
@pytest.mark.parametrize("kind", VOLUMES)
def test_a_change_in_records_is_one_change_with_the_first_field(judge, kind):
    user = story(VOLUMES[kind], range(20, 26), 35, field="user")
    never = [
        row(window_of(each.window_start), {}, missing=each.records, field="absent") for each in user
    ]
    found = judge(together(user, never), 35)
    assert outline(found) == [(kind, None, 20, 26)]
    assert found[0].series.field == "user"


@every_way
def test_fields_that_count_different_records_are_judged_apart(judge):
    other = story(VOLUMES["silent"], range(20, 26), 35, field="page")
    (change,) = judge(together(story(hot, (), 35), other), 35)
    assert (change.kind, change.series.field) == ("silent", "page")


@every_way
def test_groups_that_all_stop_are_one_change(judge):
    stories = [
        story(VOLUMES["silent"], range(20, 26), 35, field=field, group=group)
        for field in ("user", "page")
        for group in ("de", "fr", "it")
    ]
    (change,) = judge(together(*stories), 35)
    assert (change.series.field, change.series.group) == ("user", None)
    assert outline([change]) == [("silent", None, 20, 26)]
    assert change.usual == pytest.approx(1800, rel=0.05)


@pytest.mark.parametrize("judge", [WAYS["stored"], live])
def test_a_group_that_does_not_come_back_with_the_others_is_raised(judge):
    stops = {"de": range(20, 26), "fr": range(20, 40)}
    rows = together(*(story(VOLUMES["silent"], at, 40, group=g) for g, at in stops.items()))
    assert [(c.kind, c.series.group) for c in judge(rows, 40)] == [
        ("silent", None),
        ("silent", "fr"),
    ]


@pytest.mark.parametrize(("overflow", "raised"), [(600, []), (20, ["fr"])])
def test_a_group_in_the_overflow_is_not_silent(overflow, raised):
    other = [row(at, accounts(at, overflow), group="(other)") for at in range(20, 26)]
    fr = story(VOLUMES["silent"], range(20, 26), 35, group="fr")
    found = changes(together(story(hot, (), 35, group="de"), fr, other))
    assert [change.series.group for change in found] == raised


@every_way
@pytest.mark.parametrize("group", [None, "de"])
def test_a_silence_replaces_a_hot_key_without_an_all_clear(judge, group):
    rows = story(lambda at: hot(at) if at < 25 else {}, range(20, 32), 35, group=group)
    first, second = sorted(judge(rows, 35), key=lambda change: change.raised_at)
    assert outline([first, second]) == [("hot_key", "whale", 20, 25), ("silent", None, 25, 32)]
    assert first.text.startswith("Replaced by silence: whale is")


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("group", [None, "de"])
def test_a_dead_letter_topic_surges_from_none_each_time(restart, group):
    rows = [row(at, accounts(at, n), group=group) for at, n in ((15, 3000), (700, 400))]
    found = live(rows, 710, restart=restart, follow=ORDERS.total if group else ORDERS)
    assert outline(found) == [("surge", None, 15, 16), ("surge", None, 700, 701)]
    assert [change.usual for change in found] == [0, 0]


def test_a_new_topics_traffic_is_soon_usual_and_then_judged():
    rows = story(hot, range(60, 65), 70)[20:]
    surge, whale = live(rows, 70, follow=ORDERS)
    assert outline([surge, whale]) == [("surge", None, 20, 40), ("hot_key", "whale", 60, 65)]


def test_old_records_may_be_replayed_into_a_topic_that_was_empty():
    detector = Detector()
    detector.follow(ORDERS, MONDAY + 9 * HOUR)
    detector.pass_time("orders", None, MONDAY + 10 * HOUR)
    found = [change for each in story(hot, range(20, 25), 25) for change in detector.add(each)]
    assert outline(found) == [("hot_key", "whale", 20, None)]


def test_a_silence_starts_with_the_end_of_the_last_window():
    detector = Detector()
    for each in story(hot, (), 20):
        detector.add(each)
    found = detector.pass_time("orders", MONDAY + 20 * MINUTE + 300, MONDAY + 25 * MINUTE)
    assert outline(found) == [("silent", None, 20, None)]


def test_every_short_outage_is_raised_until_pauses_are_common():
    starts = range(30, 330, 30)
    rows = story(VOLUMES["silent"], {at + n for at in starts for n in range(3)}, 340)
    assert [each[2] for each in outline(changes(rows))][:3] == [30, 60, 90]
    assert len(changes(rows)) < 6


@pytest.mark.parametrize("last", [{"u600": 1}, {"u600": 3}])
def test_a_share_needs_enough_records(last):
    rows = [row(at, {f"u{20 * at + n}": 1 for n in range(20)}) for at in range(30)]
    few = [row(at, last) for at in (30, 31)]
    keyless = [row(at, {}, missing=sum(last.values())) for at in (30, 31)]
    for end in few, keyless:
        assert {change.kind for change in changes(rows + end)} <= {"drop"}


@pytest.mark.parametrize(("partitions", "raised"), [(0, []), (6, []), (64, ["whale"])])
def test_a_small_share_is_hot_if_it_overloads_a_partition(partitions, raised):
    detector, found = Detector(), []
    for at in range(30):
        each = row(at, accounts(at, 24_000, 3000) | {"whale": 1000 if at >= 20 else 8})
        found += detector.take(ORDERS, WindowMeasures.of(each)._replace(partitions=partitions))
    assert [change.key for change in found] == raised


@pytest.mark.parametrize(("tenants", "usually"), [(12, "usually under 9%"), (10, "usually 6%")])
def test_a_usual_share_is_only_as_exact_as_the_rows_tell(tenants, usually):
    others = {f"t{n}": 9400 // (tenants - 1) for n in range(tenants - 1)}
    (change,) = changes(row(at, others | {"last": 7400 if at >= 20 else 600}) for at in range(25))
    assert change.text == f"last is 44% of orders; {usually}"


@every_way
@pytest.mark.parametrize("groups", [[None], ["de", "fr"]])
def test_limits_hold_from_the_first_window_for_all_groups_together(judge, groups):
    levels = [900] * 2 + [600] * 6 + [300] * 2 + [0] * 8 + [600] * 6
    rows = [
        row(at, {"a": n // len(groups)}, field=field, group=group)
        for at, n in enumerate(levels)
        for field in ("user", "page")
        for group in groups
        if n
    ]
    found = judge(rows, 24, at_most=700, at_least=500)
    assert outline(found)[0] == ("surge", None, 0, 2)
    assert found[0].text == "Ended: orders has 900 records in a window; a rule says at most 700"
    assert [each for each in outline(found)[1:] if each[0] == "drop"][-1] == ("drop", None, 8, 18)
    assert [c.kind for c in found if c.series.group is None] == ["surge", "drop"]


def test_what_is_beyond_a_limit_never_becomes_usual():
    rows = story(VOLUMES["surge"], range(30, 300), 300, HOUR)
    assert outline(changes(rows, at_most=1000), HOUR) == [("surge", None, 30, None)]


def test_a_topic_that_never_has_a_record_is_under_its_limit():
    assert outline(live([], 5, follow=ORDERS, at_least=1)) == [("drop", None, 0, None)]


@pytest.mark.parametrize("kind", VOLUMES)
def test_an_ignored_kind_is_not_raised_and_not_learnt(kind):
    rows = story(VOLUMES[kind], range(20, 80), 100) + story(hot, range(100, 105), 105)[100:]
    assert outline(changes(rows, ignore=frozenset([kind]))) == [("hot_key", "whale", 100, None)]


def test_a_surge_is_raised_when_the_hot_key_behind_it_is_ignored():
    rows = story(lambda at: accounts(at) | {"whale": 3000}, range(20, 25), 30)
    assert outline(changes(rows, ignore=frozenset(["hot_key"]))) == [("surge", None, 20, 25)]


def test_a_day_off_is_local_and_hides_only_drops_and_silences():
    off = {"days_off": frozenset([date(2025, 1, 9)]), "timezone": "+09:00"}
    # That day is from hour 63 to hour 87.
    assert changes(story(VOLUMES["silent"], range(63, 87), 100, HOUR), **off) == []
    late = changes(story(VOLUMES["drop"], range(70, 92), 100, HOUR), **off)
    assert outline(late, HOUR) == [("drop", None, 87, 92)]
    surge = changes(story(VOLUMES["surge"], range(70, 75), 100, HOUR), **off)
    assert outline(surge, HOUR) == [("surge", None, 70, 75)]


def test_fields_of_different_records_that_both_stop_are_two_changes():
    few = story(VOLUMES["silent"], range(20, 26), 35, field="page")
    many = [replace(each, field="user", records=each.records + 1) for each in few]
    for found in changes(together(many, few)), live(together(many, few), 35):
        assert {change.series.field for change in found} == {"page", "user"}


def test_an_outage_of_the_brokers_is_no_all_clear():
    detector = Detector()
    found = [change for each in story(hot, range(20, 25), 25) for change in detector.add(each)]
    detector.excuse("orders", MONDAY + 25 * MINUTE, MONDAY + HOUR)
    found += detector.pass_time("orders", None, MONDAY + 40 * MINUTE)
    assert outline(found) == [("hot_key", "whale", 20, None)]


def test_a_new_topics_noise_is_learnt_from_its_traffic():
    chance = random.Random(1)
    rows = [row(at, accounts(at, 2000 * chance.lognormvariate(0, 0.4))) for at in range(100, 300)]
    assert outline(live(rows, 300, follow=ORDERS)) == [("surge", None, 100, 200)]


def test_a_restart_after_every_window_loses_no_slot():
    steady, saved = Detector(), {}
    for each in story(hot, (), 100):
        restarted = Detector()
        restarted.restore(ORDERS, {name: part for name, part in saved.items() if part})
        assert restarted.add(each) == steady.add(each)
        saved |= next(restarted.unsaved())[1]
    assert restarted.snapshot() == steady.snapshot()


@pytest.mark.parametrize("empty", [1, 2, 5])
def test_a_few_empty_windows_before_the_first_row_hide_no_later_flood(empty):
    detector = Detector()
    detector.follow(ORDERS, MONDAY - empty * MINUTE)
    counts = (
        accounts(at, 12_000, 3000) if 20 <= at < 25 else accounts(at, 6000, 1000)
        for at in range(30)
    )
    found = [change for at, each in enumerate(counts) for change in detector.add(row(at, each))]
    assert outline(found) == [("flood", None, 20, None), ("flood", None, 20, 25)]
