"""Which causes are named. The traffic is built here, so the right answer is known."""

import numpy as np
import pyarrow as pa
import pytest

from benchmarks.causes import planted, traffic
from benchmarks.causes.traffic import MINUTE, START, Traffic, generated, named


def steady(seed=0, size=20_000):
    chance = np.random.default_rng(seed)
    times, fields = traffic.steady(chance, size, 20 * MINUTE, 10 * MINUTE)
    return Traffic(START + times, fields, START, START + 10 * MINUTE, START + 20 * MINUTE)


def adding(base, share, **fixed):
    return planted.added(base, np.random.default_rng(1), share, fixed)


def test_planted_causes_come_first_in_nine_of_ten(event_logs):
    logs = [planted.read_log(event_logs / name) for name in planted.LOG_TIMES]
    wrong, trials = [], 0
    for number, plant in enumerate(planted.PLANTED):
        for seed, log in enumerate(2 * logs):
            chance = np.random.default_rng([number, seed])
            changed, truth = plant(planted.spans_of(log, chance), chance)
            found, trials = changed.causes(), trials + 1
            if not found or found[0] not in truth:
                wrong.append((truth, found))
    assert len(wrong) <= trials / 10, wrong


def test_traffic_in_which_nothing_happens_gets_a_cause_in_at_most_one_of_twenty():
    found = {
        (kind.__name__, seed): generated(kind, seed, 6000).causes()
        for kind in traffic.QUIET
        for seed in range(6)
    }
    wrong = {trial: causes for trial, causes in found.items() if causes}
    assert len(wrong) <= len(found) / 20, wrong


def test_a_field_that_goes_along_with_the_cause_is_not_named():
    changed = adding(steady(), 2, user="user-77", country="c1", device="phone")
    assert changed.causes() == [["user=user-77"]]


def test_a_pair_is_named_where_neither_value_changed_without_the_other():
    changed = adding(steady(), 2, country="c2", version="5.3.0")
    assert changed.causes() == [["country=c2", "version=5.3.0"]]


def test_three_conditions_are_found():
    changed = adding(steady(), 0.4, country="c0", version="5.1.0", device="desktop")
    assert changed.causes() == [["country=c0", "device=desktop", "version=5.1.0"]]


def test_a_condition_that_leaves_out_part_of_the_rise_is_dropped():
    changed = adding(adding(steady(), 0.4, country="c3", device="tablet"), 0.15, country="c3")
    assert changed.causes() == [["country=c3"]]


def test_the_greater_of_two_causes_comes_first():
    changed = adding(steady(), 1, country="c9")
    more = adding(steady(), 0.5, user="user-500")
    size = len(steady().times)
    changed.times = np.append(changed.times, more.times[size:])
    changed.fields = {k: np.append(v, more.fields[k][size:]) for k, v in changed.fields.items()}
    assert changed.causes() == [["country=c9"], ["user=user-500"]]


def test_a_change_of_mix_names_what_rose():
    base = steady()
    moved = base.is_after & (np.arange(len(base.times)) % 3 == 0)
    base.fields["version"][moved] = "6.0.0"
    assert base.causes() == [["version=6.0.0"]]


def test_a_deployment_that_replaces_every_value_at_once_is_a_cause():
    base = steady()
    base.fields["version"] = np.where(base.is_after, "v2", "v1").astype(object)
    assert base.causes() == [["version=v2"]]


def test_records_that_lose_a_field_do_not_make_their_other_values_a_drop():
    base = steady()
    base.fields["user"][base.is_after & (base.fields["device"] == "desktop")] = None
    assert base.causes() == [["user="]]


def test_a_rare_field_that_goes_missing_is_named_though_the_total_drifts_down():
    base = steady()
    rows = np.arange(len(base.times))
    base.fields["country"][base.is_after | (rows % 10 > 0)] = None
    assert base.taken(np.flatnonzero(~base.is_after | (rows % 7 > 0))).causes() == [["country="]]


def test_a_value_that_stays_while_all_others_rise_is_no_cause():
    base = steady()
    changed = adding(base, 3)
    changed.fields["device"][: len(base.times) : 4] = "probe"
    assert ["device=probe"] not in changed.causes()


def test_a_small_oddity_does_not_explain_a_large_rise():
    assert adding(adding(steady(), 3), 0.03, user="user-x").causes() == []


@pytest.mark.parametrize(
    ("form", "least", "most", "pattern"),
    [
        ("bot-{}", 1, 10**5, r"^bot-\d+$"),
        ("user-{}", 10**6, 10**7, r"^user-\d{7}$"),
        ("scan/{:x}.php", 16**3, 16**9, "^scan/"),
        ("{:032x}", 2**60, 2**62, "^0000000000000000"),
    ],
)
def test_a_flood_of_like_values_is_named_by_their_pattern(form, least, most, pattern):
    chance = np.random.default_rng(2)
    changed = adding(steady(), 1, user=lambda size: named(form, chance.integers(least, most, size)))
    assert changed.causes() == [[f"user~{pattern}"]]


def test_an_element_of_a_list_is_a_cause():
    changed = adding(steady(), 1, country="c7")
    countries, devices = changed.fields.pop("country"), changed.fields.pop("device")
    sample = changed.sample

    def with_tags(spans):
        order = np.argsort(changed.times, kind="stable")
        tags = [[countries[row], devices[row], countries[row]] for row in order]
        found = sample(spans)
        found.fields["tags[]"] = pa.array(tags, pa.list_(pa.binary()))
        return found

    changed.sample = with_tags
    assert changed.causes() == [["tags[]=c7"]]


@pytest.mark.parametrize("seed", range(4))
def test_fields_that_follow_the_time_neither_are_a_cause_nor_hide_one(seed):
    base = generated(traffic.clocks, seed, 8000)
    assert base.causes() == []
    assert adding(base, 1, country="c5").causes() == [["country=c5"]]


def test_an_id_that_grows_with_time_is_a_cause_if_one_of_them_is_repeated():
    changed = adding(generated(traffic.clocks, 0, 8000), 1, order="o-5")
    assert changed.causes() == [["order=o-5"]]


def with_burst(base, minute, size, user):
    rows = np.append(np.arange(len(base.times)), np.arange(size))
    more = base.taken(rows)
    more.times[-size:] = START + minute * MINUTE + np.arange(size) % 5000
    more.fields["user"][-size:] = user
    return more


def test_a_short_burst_is_a_cause_only_if_the_usual_span_has_none_like_it():
    burst = with_burst(steady(), 14, 4000, "user-a")
    assert burst.causes() == [["user=user-a"]]
    assert with_burst(burst, 3, 3000, "user-b").causes() == []


def test_an_ordinary_burst_does_not_hide_a_lasting_change_behind_it():
    changed = adding(steady(), 0.35, country="c9")
    bursts = with_burst(with_burst(changed, 14, 6000, "user-a"), 3, 700, "user-b")
    assert bursts.causes() == [["country=c9"]]


def test_a_change_that_began_a_little_before_the_span_is_named():
    changed = adding(steady(), 1, country="c4")
    changed.change += 2 * MINUTE
    assert changed.causes() == [["country=c4"]]
