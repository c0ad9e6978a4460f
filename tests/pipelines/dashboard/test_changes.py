from collections import Counter

import numpy as np
import pytest

from beam_moments.pipelines.dashboard.changes import SETTLING_WINDOWS, Reading, find_episodes
from tests.pipelines.dashboard.sample_rows import MINUTE, NOON, flat, row, signed_row

HOT = flat() | {"bot": 1000}


def episodes(*windows, **changes):
    return find_episodes(Reading.of(row(n, counts, **changes)) for n, counts in enumerate(windows))


@pytest.mark.parametrize(
    ("counts", "kind", "value", "usual"),
    [
        (HOT, "hot_key", 0.5, 0.01),
        (flat(300), "flood", 300, 100),
        (flat(40, 25), "collapse", 40, 100),
        (flat(100, 30), "surge", 3000, 1000),
        (flat(100, 2), "drop", 200, 1000),
    ],
)
def test_a_change_is_named_with_its_size(counts, kind, value, usual):
    [found] = episodes(flat(), flat(), counts)
    assert (found.change.kind, found.change.value, found.change.usual) == (kind, value, usual)
    assert found.state == "ongoing"


def test_an_episode_gives_the_key_and_its_first_and_last_window():
    [found] = episodes(flat(), flat(), HOT, HOT, HOT, HOT, flat())
    assert (found.change.key, found.state) == ("bot", "over")
    assert (found.start, found.end) == (NOON + 2 * MINUTE, NOON + 6 * MINUTE)


def test_an_episode_remembers_its_worst_window():
    [found] = episodes(flat(), flat(), HOT, flat() | {"bot": 3000}, HOT, flat())
    assert (found.peak.value, found.peak.start) == (0.75, NOON + 3 * MINUTE)


def test_a_key_that_was_always_hot_is_no_change_but_a_rival_is():
    assert episodes(HOT, HOT, HOT, HOT) == []
    [found] = episodes(HOT, HOT, HOT | {"rival": 600})
    assert found.change.key == "rival"


def test_a_hot_key_shows_without_a_list_of_top_keys():
    [found] = episodes(flat(), flat(), HOT, top=0)
    assert (found.change.kind, found.change.key) == ("hot_key", None)


def test_a_lasting_change_becomes_the_usual():
    [found] = episodes(flat(), flat(), *[HOT] * (SETTLING_WINDOWS + 5))
    assert found.state == "settled"


def test_an_interval_that_reaches_back_over_the_threshold_is_no_change():
    assert episodes(flat(), flat(), flat(210, 5), error=0.1) == []
    assert len(episodes(flat(), flat(), flat(210, 5), error=0.01)) == 1


def test_partial_windows_are_neither_changes_nor_the_usual():
    rows = [row(0, flat(5), partial=True), row(1), row(2), row(3), row(4, flat(5), partial=True)]
    assert find_episodes(map(Reading.of, rows)) == []


def test_a_key_that_enters_sliding_windows_gradually_is_found():
    rows = [row(n / 60, flat() | {"bot": 1 + 8 * min(60, max(0, n - 200))}) for n in range(280)]
    [found] = find_episodes(map(Reading.of, rows))
    assert found.change.key == "bot"


@pytest.mark.parametrize("records", [5, 50, 200, 2000])
def test_chance_alone_makes_no_change(records):
    random = np.random.default_rng(1)
    windows = [Counter(map(str, random.zipf(1.2, random.poisson(records)))) for _ in range(200)]
    assert episodes(*windows) == []


def test_signed_and_empty_rows_are_judged_by_their_records():
    assert find_episodes(Reading.of(signed_row(n, net=-n)) for n in range(5)) == []
    assert episodes({}, {}, {}, records=500) == []
