import pickle
import struct
import subprocess
import sys

import pyarrow as pa
import pytest

from beam_moments.transforms.decoding.kafka_records import KafkaDecoder, RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.errors import UsageError
from tests.transforms.decoding.batches import (
    BAD_WEIGHT,
    MISSING,
    UNDECODABLE,
    column_of,
    keys_of,
    payload_batch,
    value_keys,
)

pytestmark = pytest.mark.usefixtures("spelt_as_flags")

HEADERS = pa.list_(pa.struct([("key", pa.string()), ("value", pa.binary())]))


def decoder(*fields, formats=None, **options):
    return KafkaDecoder(Selection(fields, **options), formats or RecordFormats())


def test_raw_keys_stay_whole_and_are_not_copied():
    batch = payload_batch(key=[b"\0\0\0\0\1a", b"\0\0\0\0\2a", b"", None, b"\xff"])
    result = decoder("@key")(batch)
    assert keys_of([result]) == ["\0\0\0\0\1a", "\0\0\0\0\2a", "", MISSING, "\\xff"]
    assert result["key_0"].buffers()[2].address == batch["key"].buffers()[2].address


def test_only_the_needed_columns_are_asked_for():
    assert decoder("@key").columns == ("key",)
    assert decoder("a", "b+@value", time_field="@timestamp").columns == ("value",)
    assert set(decoder("@key.id+@topic", by="@partition", weight="@header.n").columns) == {
        *("key", "topic", "partition", "headers")
    }


def test_json_under_two_schema_ids_and_unframed_is_one_key(caplog):
    value = b'{"user": "ann"}'
    values = [b"\0\0\0\0\1" + value, b"\0\0\0\0\2" + value, value, None, b"junk"]
    assert value_keys("user", values) == ["ann", "ann", "ann", MISSING, UNDECODABLE]
    assert "not JSON" in caplog.text


def test_framed_binary_without_a_registry_points_to_the_option(caplog):
    assert value_keys("user", [b"\0\0\0\0\1\x06ann"]) == [UNDECODABLE]
    assert "--schema-registry" in caplog.text


def test_a_bad_value_does_not_spoil_the_key_of_its_record():
    result = decoder("@key", "user", by="site")(payload_batch(key=[b"k"], value=[b"junk"]))
    assert (keys_of([result], 0), keys_of([result], 1)) == (["k"], [UNDECODABLE])
    assert column_of([result], "group") == [None]


def test_the_last_header_of_a_name_wins_and_a_null_one_is_missing():
    headers = [
        [("h", b"skipped")],
        [("h", b"1"), ("x", b"2"), ("h", b"3")],
        [("h", None)],
        [],
        None,
    ]
    batch = pa.record_batch({"headers": pa.array(headers, HEADERS)}).slice(1)
    assert keys_of([decoder("@header.h")(batch)]) == ["3", MISSING, MISSING, MISSING]


def test_a_path_leads_into_a_header_that_holds_json():
    headers = [[("m", b"x"), ("m", b'{"u":1}')], [("m", b'{"u":1}'), ("m.u", b"2")], None]
    decode = decoder("@header.m.u", "@header.typo")
    result = decode(pa.record_batch({"headers": pa.array(headers, HEADERS)}))
    assert keys_of([result]) == ["1", "2", MISSING]
    assert decode.unseen().endswith("Fields seen: @header.m.u.")


def test_a_warning_names_the_spoiled_field_and_what_became_of_the_record(caplog):
    decoder("k", by="g")(payload_batch(value=[rb'{"k":1,"g":"\ud83d"}', rb'{"k":"\ud83d"}']))
    group, key = caplog.messages
    assert "the field 'g' holds text that is not valid Unicode" in group
    assert group.endswith("go to the group (missing).")
    assert "the field 'k' holds" in key
    assert key.endswith("counted as undecodable.")


def test_composites_keep_their_parts_apart_and_need_them_all():
    values = [b'{"a":"x","b":"yz"}', b'{"a":"xy","b":"z"}', b'{"a":"x"}', b"{", b'{"a+b":1}']
    result = decoder("a+b", r"a\+b", by="b+a")(payload_batch(value=values))
    assert keys_of([result]) == [("x", "yz"), ("xy", "z"), MISSING, UNDECODABLE, MISSING]
    assert keys_of([result], 1)[-1] == "1"
    assert column_of([result], "group") == [b"yz | x", b"z | xy", None, None, None]


def test_topic_and_partition_are_text_and_the_timestamp_passes_through():
    times = pa.array([5, None], pa.timestamp("ms", "UTC"))
    partitions = pa.array([0, 12], pa.int32())
    batch = pa.record_batch({"topic": ["a", "b"], "partition": partitions, "timestamp": times})
    result = decoder("@topic", by="@partition")(batch)
    assert keys_of([result]) == ["a", "b"]
    assert column_of([result], "group") == [b"0", b"12"]
    assert column_of([result], "timestamp") == [5, None]


def test_integers_are_signed_and_big_endian():
    values = [struct.pack(code, -42) for code in (">b", ">h", ">i", ">q")]
    values += [struct.pack(">q", 2**62), b"abc", b"", None]
    expected = ["-42"] * 4 + [str(2**62), UNDECODABLE, UNDECODABLE, MISSING]
    assert value_keys("@value", values, value_format="int") == expected


def test_text_must_be_utf8_and_bytes_need_not():
    values = ["é".encode(), b"\xe9", None]
    assert value_keys("@value", values, value_format="text") == ["é", UNDECODABLE, MISSING]
    assert value_keys("@value", values, value_format="bytes") == ["é", "\\xe9", MISSING]


def test_a_whole_json_key_ignores_spacing_order_and_framing():
    batch = payload_batch(key=[b'{"a": 1, "b": 2}', b'\0\0\0\0\7{"b":2,"a":1}', b'"x"', None])
    result = decoder("@key", "@key.b", formats=RecordFormats(key_format="json"))(batch)
    assert keys_of([result]) == ['{"a":1,"b":2}', '{"a":1,"b":2}', "x", MISSING]
    assert keys_of([result], 1) == ["2", "2", MISSING, MISSING]


def test_only_the_named_values_are_also_missing():
    batch = payload_batch(value=[b'{"c":"NA"}', b'{"c":"-"}', b'{"c":-1}', b'{"c":""}'])
    assert keys_of([decoder("c", missing=("-", "-1"))(batch)]) == ["NA", MISSING, MISSING, ""]


def test_undecodable_comes_before_missing_and_missing_before_a_bad_weight():
    values = [b"junk", b'{"w":"x"}', b'{"k":"a","w":"x"}', b'{"k":"a","w":NaN}', b'{"k":"a","w":2}']
    result = decoder("k", weight="w")(payload_batch(value=values))
    assert keys_of([result]) == [UNDECODABLE, MISSING, BAD_WEIGHT, BAD_WEIGHT, "a"]
    assert column_of([result], "weight") == [0, 0, 0, 0, 2]


def test_a_bad_time_is_told_apart_from_an_undecodable_record():
    values = [b'{"t":1700000000}', b'{"t":"soon"}', b'{"t":"01/02/2024"}', None, b"junk"]
    result = decoder("t", time_field="t")(payload_batch(value=values))
    assert column_of([result], "timestamp") == [1_700_000_000_000, None, None, None, None]
    assert column_of([result], "undecodable") == [False, False, False, False, True]


def test_each_kind_of_trouble_is_reported_once_with_its_place(caplog):
    batch = payload_batch(value=[b'{"k":1,"w":-1}', b"junk"] * 2)
    places = {"topic": ["t"] * 4, "partition": [3] * 4, "offset": [10, 11, 12, 13]}
    batch = pa.record_batch({"value": batch["value"], **places})
    decode = decoder("k", weight="w")
    decode(batch), decode(batch)
    undecodable, negative = caplog.messages
    assert undecodable.startswith("topic t, partition 3, offset 11:")
    assert negative.startswith("topic t, partition 3, offset 10:")
    assert "--signed" in negative


def test_a_field_that_no_record_has_is_reported_with_those_seen():
    decode = decoder("usr", "note")
    assert decode.unseen() is None
    decode(payload_batch(value=[b'{"user":"a","note":null,"geo":{"city":"x"}}']))
    assert decode.unseen() == (
        "No record has the field 'usr'. Did you mean 'user'? Fields seen: user, note, geo.city."
    )
    decode(payload_batch(value=[b'{"usr":null}']))
    assert decode.unseen() is None


def test_a_field_inside_an_envelope_and_the_size_are_suggested():
    decode = decoder("id", weight="bytes")
    decode(payload_batch(value=[b'{"payload":{"before":{"id":1},"after":{"id":1}}}']))
    assert "Did you mean 'payload.after.id'?" in decode.unseen()
    assert "--weight @size" in decode.unseen()


def test_size_is_the_bytes_of_key_and_value_unless_the_record_has_its_own():
    own = [b'{"@size":100}', b'{"@size":null}', b'{"a":"@size"}', b"\xff@size"]
    batch = payload_batch(key=[b"ab"] * 6 + [None], value=[b"\xff\0", None, *own, b"abc"])
    result = [decoder("@key", weight="@size")(batch)]
    assert column_of(result, "weight") == [4, 2, 100, 0, 15, 8, 3]
    assert keys_of(result) == ["ab", "ab", "ab", BAD_WEIGHT, "ab", "ab", MISSING]
    assert column_of([decoder("@key", weight="@size")(batch[:2])], "weight") == [4, 2]
    assert decoder("@partition", weight="@size").columns == ("partition", "key", "value")


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ([b'{"schema":{},"payload":{"id":1}}', None], "--field @key.payload"),
        ([struct.pack(">i", 1), struct.pack(">i", -1)], "--key-format int"),
        ([struct.pack(">q", 1)], "--key-format int."),
        ([b"\0\0\0\0\1\x08anna"], "--key-format avro"),
        ([b"user", struct.pack(">i", 1)], None),
        ([b'{"payload":1}'], None),
    ],
)
def test_raw_keys_that_look_like_something_else_get_one_notice(keys, advice, caplog):
    decode = decoder("@key")
    for batch in ([None], keys, keys):
        decode(payload_batch(key=batch))
    decoder("@key", formats=RecordFormats(key_format="bytes"))(payload_batch(key=keys))
    assert [advice in message for message in caplog.messages] == [True] * bool(advice)


def test_last_records_adds_each_records_raw_key_offset_and_size():
    batch = payload_batch(key=[b"-", b"ab", None], value=[None, b"", b'{"@size":1}'])
    places = {
        "topic": pa.array(["t"] * 3).dictionary_encode(),
        "partition": [2] * 3,
        "offset": [5, 6, 8],
    }
    batch = pa.record_batch({"key": batch["key"], "value": batch["value"], **places})
    decode = decoder("@key", missing=("-",), last_records=True)
    assert set(decode.columns) == set(batch.schema.names)
    assert decode(batch).select(["log_key", "offset", "size"]).to_pydict() == {
        "log_key": [{"topic": "t", "partition": 2, "key": key} for key in (b"-", b"ab")] + [None],
        "offset": [5, 6, 8],
        "size": [None, 2, 11],
    }


def test_an_integer_header_is_named(caplog):
    headers = pa.array([[("n", struct.pack(">i", 258)), ("s", b"1234")]], HEADERS)
    decoder("@header.n", "@header.s")(pa.record_batch({"headers": headers}))
    (message,) = caplog.messages
    assert "'n' looks like a big-endian integer" in message
    assert "would be 258" in message


@pytest.mark.parametrize(
    ("time", "offers"),
    [
        (
            20574,
            ["2026-05-01 with --time-format epoch-days", "1956-04-29 with --time-format excel"],
        ),
        ('"19723"', ["2024-01-01 with --time-format epoch-days"]),
        (202401, ["2024-01-01 with --time-format '%Y%m'"]),
        (2024, ["2024-01-01 with --time-format '%Y'."]),
        (240131, ["2024-01-31 with --time-format '%y%m%d'"]),
        (31012024, ["2024-01-31 with --time-format '%d%m%Y'"]),
        (2024013109, ["2024-01-31T09:00:00 with --time-format '%Y%m%d%H'"]),
        (20240131093000123, ["%Y%m%d%H%M%S%f", "epoch-us"]),
        *[(plain, []) for plain in (0, 60, 1_700_000_000, 19600101, '"1970-01-01"', 2**31)],
    ],
)
def test_a_number_with_another_likely_reading_as_a_time_gets_one_notice(time, offers, caplog):
    batch = payload_batch(value=[b'{"t":1700000000000}', f'{{"t":{time}}}'.encode()])
    decode = decoder("t", time_field="t")
    decode(batch), decode(batch)
    if offers:
        decoder("t", time_field="t", time_format="epoch-us")(batch)
    assert len(caplog.messages) == bool(offers)
    assert all(offer in caplog.text for offer in offers)


def test_a_used_decoder_survives_pickling():
    decode, batch = decoder("a.b"), payload_batch(value=[b'{"a":{"b":1}}'])
    decode(batch)
    assert keys_of([pickle.loads(pickle.dumps(decode))(batch)]) == ["1"]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: RecordFormats(key_format="xml"), "--key-format 'xml'"),
        (lambda: RecordFormats(value_format="avro"), "--schema-registry"),
        (lambda: RecordFormats(schema_registry="registry:8081"), "http://"),
        (lambda: decoder("user", formats=RecordFormats(value_format="text")), "no field 'user'"),
        (lambda: decoder("@header"), "header's name"),
        (lambda: decoder(""), "empty"),
    ],
)
def test_settings_that_cannot_work_are_refused(build, cause):
    with pytest.raises(UsageError, match=cause):
        build()


def test_the_settings_import_nothing_heavy():
    modules = ["transforms.decoding.selection", "transforms.decoding.record_formats"]
    modules += ["pipelines.files.format", "pipelines.files.paths"]
    imports = "".join(f"import beam_moments.{name}\n" for name in modules)
    script = f"{imports}import sys\nassert not {{'numpy', 'pyarrow'}} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
