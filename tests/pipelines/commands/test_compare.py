import json

import pytest

from beam_moments.pipelines.commands import compare
from beam_moments.pipelines.settings.options import Options
from beam_moments.transforms.errors import RunError, UsageError
from tests.pipelines.sketched_rows import sketched, write_rows


@pytest.fixture
def run(tmp_path, capsys):
    def compared(a, b, *, as_json=True, **options):
        sources = write_rows(tmp_path / "a.jsonl", *a), write_rows(tmp_path / "b.jsonl", *b)
        compare.run(Options(sources=sources, json=as_json, **options))
        text = capsys.readouterr().out
        return json.loads(text) if as_json else text

    return compared


def values(found):
    return {name: estimate["value"] for name, estimate in found["estimates"].items()}


def test_each_side_is_merged_with_repeats_counted_once(run):
    a = [sketched(0, "aab"), sketched(1, "abc"), sketched(0, "aab")]
    found = run(a, [sketched(5, "abbddddde")])
    assert values(found) == {"shared": 2, "new": 2, "lost": 1, "jaccard": 0.4, "join_size": 7}
    moved = [(each["key"], each["change"]["value"]) for each in found["moved"]]
    assert moved == [("d", 5), ("a", -2), ("c", -1), ("e", 1)]
    assert (found["a"]["rows"], found["a"]["records"], found["partial"]) == (2, 6, False)


def test_a_field_and_a_group_are_chosen_and_two_fields_can_be_joined(run):
    rows = [
        sketched(0, "aab", field="buyer", group="NO"),
        sketched(0, "aaac", field="seller", group="NO"),
        sketched(0, "zzz", field="buyer", group="SE"),
    ]
    assert values(run(rows, rows, field=("buyer", "seller"), group="NO"))["join_size"] == 6
    assert values(run(rows, rows, field=("buyer",), group="SE"))["join_size"] == 9


@pytest.mark.parametrize(
    ("first", "second", "options", "reason"),
    [
        ({}, {"field": "page"}, {}, "several fields: 'page', 'user'.*--field"),
        ({}, {}, {"field": ("usr",)}, "no field 'usr'. It has 'user'"),
        ({"group": "NO"}, {"group": "SE"}, {}, "--group from 'NO', 'SE'"),
        ({"group": "NO"}, {"group": "SE"}, {"group": "DK"}, "no group 'DK'"),
        ({}, {}, {"group": "DK"}, "has no groups"),
        ({}, {"source": "clicks"}, {}, "several sources.*'clicks', 'orders'"),
    ],
)
def test_series_are_never_mixed_unasked(run, first, second, options, reason):
    with pytest.raises(UsageError, match=reason):
        run([sketched(0, "a", **first), sketched(1, "a", **second)], [sketched(0, "a")], **options)


@pytest.mark.parametrize(
    ("rows", "reason"),
    [
        ([], "b.jsonl holds no rows"),
        ([{"minute": 0}, {"minute": 0.5}], "overlap.*twice"),
        ([{"minute": 0, "keep_sketches": False}], "b.jsonl, line 1.*--keep-sketches"),
        ([{"minute": 0, "seed": 7}], "seed=9001.*seed=7"),
        ([{"minute": 0, "weights": [1]}], "only one of them with --signed"),
    ],
)
def test_what_cannot_be_compared_is_refused_with_the_reason(run, rows, reason):
    with pytest.raises(RunError, match=reason):
        run([sketched(0, "a")], [sketched(keys="a", **row) for row in rows])


def test_a_group_with_no_row_in_a_partial_window_is_partial(run):
    own, cut = sketched(0, "a", group="NO"), sketched(1, "a", group="SE", partial=True)
    found = run([own, cut], [own], group="NO")
    assert (found["a"]["partial"], found["b"]["partial"]) == (True, False)


def test_new_keys_are_listed_even_if_others_moved_more_and_not_with_top_0(run):
    a, b = [sketched(0, ["old"] * 9)], [sketched(1, ["old", "fresh", "fresh", "rare"])]
    found = run(a, b, top=1)
    assert [[each["key"] for each in found[name]] for name in ("moved", "new_keys")] == [
        ["old"],
        ["fresh"],
    ]
    listed = run(a, b, as_json=False).partition("surely new")[2].splitlines()[1:]
    assert [line.split()[:3] for line in listed] == [["fresh", "0", "2"], ["rare", "0", "1"]]
    assert run(a, b, top=0)["new_keys"] == []
    assert run(a, b, top=0, as_json=False).splitlines()[-1].startswith("join size")


def test_the_table_says_when_no_key_is_surely_new(run):
    many, others = ([sketched(0, [f"{kind}{n}" for n in range(20_000)])] for kind in "ab")
    assert "No new key is listed" in run(many, others, as_json=False)
    assert "No new key" not in run(many, many, as_json=False)


def test_signed_rows_give_the_join_size(run):
    found = run([sketched(0, "a", weights=[3])], [sketched(1, "a", weights=[-4])])
    assert values(found) == {"join_size": -12}


def test_the_table_says_what_is_partial_and_keeps_keys_harmless(run):
    text = run(
        [sketched(0, "a", partial=True)], [sketched(1, ["\x1b[2J\n" + "x" * 500])], as_json=False
    )
    assert "partial: " in text and r"\x1b[2J\n" in text
    assert "\x1b" not in text and max(map(len, text.splitlines())) <= 100


def test_the_table_says_when_it_cannot_tell(run):
    many, few = [sketched(0, list(map(str, range(200_000))))], [sketched(0, ["1", "2", "3"])]
    lines = {
        line[:12].strip(): line[12:].split() for line in run(few, many, as_json=False).split("\n")
    }
    assert lines["shared keys"][:4] == lines["lost keys"][:4] == ["?", "0", "to", "3"]
    assert lines["new keys"][0] != "?"
    assert "cannot tell" not in run(few, few, as_json=False) + run(many, many, as_json=False)
