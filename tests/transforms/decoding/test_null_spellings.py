import itertools
import json
import string

import pytest

from beam_moments.transforms.decoding.conditions import parse_conditions
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder, RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.rows.beam.elements import ElementDecoder
from tests.pipelines.in_process import command
from tests.transforms.decoding.batches import keys_of, payload_batch

NAMES = [f"user{number}" for number in range(1000)]
CODES = list(map("".join, itertools.product(string.ascii_uppercase, repeat=2)))


def decode(*batches, fields=("user",), **options):
    decoder = KafkaDecoder(Selection(fields, **options), RecordFormats())
    values = ([json.dumps({"user": user, "n": 1}) for user in users] for users in batches)
    return [decoder(payload_batch(value=each)) for each in values]


def test_the_warning_names_the_flag_that_ends_it(tmp_path, capfd):
    (path := tmp_path / "a.csv").write_text("user\nann\nbob\n-\n-\n-\n")
    done = command(capfd, "scan", path, "--field=user", "--json")
    assert "'-' is frequent in 'user'" in done.stderr
    assert "Add --missing - if" in done.stderr
    assert done.rows[0]["estimates"]["f0"]["value"] == 3
    done = command(capfd, "scan", path, "--field=user", "--json", "--missing", "-")
    assert "warning" not in done.stderr
    assert done.rows[0]["estimates"]["f0"]["value"] == 2


@pytest.mark.parametrize(
    "null",
    ["NULL", "null", "N/A", "NA", "None", "nan", "\\N", "(null)", "undefined", "(empty)", ""],
)
def test_a_frequent_null_is_counted_as_a_key_and_warned_of_once(caplog, null):
    users = NAMES + [null] * 50
    assert keys_of(decode(users, users)) == users + users
    [message] = caplog.messages
    assert f"missing={[null]!r}" in message


@pytest.mark.parametrize(
    ("users", "options"),
    [
        (["-"] * 3, {"fields": ("n",), "by": "user"}),
        (["-"] * 3, {"fields": ("n+user",)}),
        ([["a", "-"]] * 3, {"fields": ("user[]",)}),
        (["-", "NULL"] * 3, {"missing": ("NULL",)}),
    ],
)
def test_groups_parts_and_elements_are_looked_at_too(caplog, users, options):
    decode(users, **options)
    assert "missing=['-']" in caplog.text


def test_each_field_is_named_once(caplog):
    decoder = KafkaDecoder(Selection(("a", "b", "c", "d")), RecordFormats())
    for late in ("x", "-", "-"):
        record = {"a": "-", "b": "NULL", "c": "-", "d": late}
        decoder(payload_batch(value=[json.dumps(record)] * 3))
    assert [each.partition(", and")[0] for each in caplog.messages] == [
        "'-' is frequent in 'a', 'c'",
        "'NULL' is frequent in 'b'",
        "'-' is frequent in 'd'",
    ]


def test_nulls_that_come_one_at_a_time_or_late_are_found(caplog):
    decode(["-"], ["-"], ["-"])
    decode(*[NAMES] * 40, *[NAMES + ["-"] * 100] * 32)
    assert len(caplog.messages) == 2


@pytest.mark.parametrize(
    ("users", "options"),
    [
        (CODES + ["NA"] * 100, {}),
        (["EU", "NA", "APAC", "LATAM"] * 10, {}),
        (["+", "-"] * 10, {}),
        (NAMES[:450] + ["-"] * 4, {}),
        (["ann", "-"], {}),
        (["ann", "-"] * 10, {"where": parse_conditions("user!=-")}),
    ],
)
def test_a_real_rare_or_filtered_value_gets_no_warning(caplog, users, options):
    decode(users, **options)
    assert not caplog.messages


def test_hidden_values_are_not_quoted(caplog):
    decode(["NULL"] * 3, hides_values=True)
    assert "missing=..." in caplog.text
    assert "NULL" not in caplog.text


def test_a_transform_without_the_keyword_does_not_name_it(caplog):
    ElementDecoder(Selection(("user",))).of_records([{"user": "-"}] * 3)
    assert "Replace it with None" in caplog.text
