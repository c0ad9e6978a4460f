import gzip
from datetime import UTC, date, datetime, time
from decimal import Decimal

import duckdb
import pyarrow as pa
import pyarrow.parquet
import pytest
from pyarrow.parquet import encryption

from beam_moments.pipelines.files.binary import parquet as parquet_reader
from beam_moments.transforms.errors import RunError, UsageError
from tests.pipelines.files.writing import parquet
from tests.transforms.decoding.batches import MISSING, column_of, keys_of

# Only Arrow's own writers store its schema. Without one, the reader chooses the types.
ANY_WRITER = pytest.mark.parametrize("store_schema", [True, False], ids=["arrow", "other"])
MOMENT = datetime(2024, 1, 2, 3, 4, 5, 120_000, UTC)
TEXTS = [
    *[(42, kind, "42") for kind in (pa.int8(), pa.int64(), pa.float32(), pa.float64())],
    (2**64 - 1, pa.uint64(), str(2**64 - 1)),
    (0.1, pa.float32(), "0.1"),
    (1e21, pa.float64(), "1" + "0" * 21),
    (-0.0, pa.float64(), "0"),
    (float("nan"), pa.float64(), "NaN"),
    (Decimal("420.00"), pa.decimal128(9, 2), "420"),
    (True, pa.bool_(), "true"),
    *[("é", kind, "é") for kind in (pa.string(), pa.large_string(), pa.binary(2))],
    ("x", pa.dictionary(pa.int32(), pa.string()), "x"),
    (MOMENT, pa.timestamp("ns", "Asia/Tokyo"), "2024-01-02T03:04:05.12Z"),
    (datetime(2024, 1, 2), pa.timestamp("ms"), "2024-01-02T00:00:00"),
    (date(2024, 1, 2), pa.date32(), "2024-01-02"),
    (time(3, 4), pa.time64("us"), "03:04:00"),
    (5, pa.duration("s"), "5"),
    ([1, 2], pa.list_(pa.int8()), "[1,2]"),
    ({"b": 1, "a": 2}, pa.struct([("b", pa.int8()), ("a", pa.int8())]), '{"a":2,"b":1}'),
    ({2: "x"}, pa.map_(pa.int8(), pa.string()), '{"2":"x"}'),
    (bytes(16), pa.uuid(), "00000000-0000-0000-0000-000000000000"),
    (None, pa.null(), MISSING),
]


def test_every_type_has_the_text_that_other_formats_give(read):
    columns = {f"c{n}": pa.array([value, None], kind) for n, (value, kind, _) in enumerate(TEXTS)}
    batches = read(parquet(columns), *columns)
    assert [keys_of(batches, n) for n in range(len(TEXTS))] == [[t, MISSING] for *_, t in TEXTS]


@pytest.mark.parametrize(
    "kind",
    [pa.string(), pa.large_string(), pa.large_binary(), pa.dictionary(pa.int8(), pa.utf8())],
    ids=str,
)
@ANY_WRITER
def test_a_suspect_key_is_pointed_out_whatever_the_type_of_text(read, caplog, kind, store_schema):
    content = parquet({"k": pa.array(["ann", "ann "], kind)}, store_schema=store_schema)
    assert keys_of(read(content, "k")) == ["ann", "ann "]
    assert "row 2: 'ann ' in 'k' starts or ends with a space" in caplog.text


@ANY_WRITER
def test_paths_reach_into_structs_lists_and_maps(read, store_schema):
    content = parquet(
        {
            "geo": [{"city": "Oslo", "zip": 1}, None],
            "geo.zip": [2, 3],
            "tags": [["a", "b"], []],
            "labels": pa.array([{"app": "x"}, {}], pa.map_(pa.string(), pa.string())),
        },
        store_schema=store_schema,
    )
    batches = read(content, "Geo.City", "geo.zip", "tags.1", "labels.app")
    expected = [["Oslo", MISSING], ["2", "3"], ["b", MISSING], ["x", MISSING]]
    assert [keys_of(batches, field) for field in range(4)] == expected
    assert keys_of(read(content, "geo.zip")) == ["2", "3"]
    for field in ("geo.town", "labels.team"):
        with pytest.raises(UsageError, match=r"Fields seen: geo\.city"):
            read(content, field)


def test_duckdb_s_kinds_of_text_are_read_at_any_depth(read, tmp_path):
    duckdb.execute(
        f"""COPY (SELECT 'é' s, 'b'::BLOB b, 'x'::ENUM('x') e, '{{"a":1}}'::JSON j, ['p'] l,
        {{'n': 'q'}} r, MAP {{'k': 'v'}} m, '2024-01-02 03:04:05.12' t, '1.5' w)
        TO '{tmp_path / "duck.parquet"}'"""
    )
    expected = {"s": "é", "b": "b", "e": "x", "j": '{"a":1}', "j.a": "1", "l": '["p"]'}
    expected |= {"l.0": "p", "r": '{"n":"q"}', "r.n": "q", "m": '{"k":"v"}', "m.k": "v"}
    batches = read((tmp_path / "duck.parquet").read_bytes(), *expected, weight="w", time_field="t")
    assert {name: keys_of(batches, n)[0] for n, name in enumerate(expected)} == expected
    assert column_of(batches, "timestamp") == [1_704_164_645_120]
    assert column_of(batches, "weight") == [1.5]


def test_typed_times_and_weights_are_used_also_in_a_compressed_file(read):
    content = gzip.compress(parquet({"t": [MOMENT], "w": [Decimal("1.5")]}))
    batches = read(content, "w", weight="w", time_field="t")
    assert column_of(batches, "timestamp") == [1_704_164_645_120]
    assert column_of(batches, "weight") == [1.5]


def test_a_cut_or_damaged_file_is_an_error(read):
    content = parquet({"k": range(1000)}, write_page_checksum=True, compression="none")
    for damaged in (content[:-10], content[:500] + b"\xff" + content[501:]):
        with pytest.raises(RunError, match="as Parquet"):
            read(damaged, "k")


def test_a_footer_that_says_no_rows_does_not_hide_the_row_groups(read):
    content = parquet({"k": list("aaabbc")})
    # In Thrift: the file's count of 6 rows, then its list of one row group.
    assert content.count(b"\x16\x0c\x19\x1c\x19") == 1
    content = content.replace(b"\x16\x0c\x19\x1c\x19", b"\x16\x00\x19\x1c\x19")
    assert pyarrow.parquet.read_metadata(pa.BufferReader(content)).num_rows == 0
    assert keys_of(read(content, "k")) == list("aaabbc")


LONG = ["x" * 4000 + str(number) for number in range(20)]


@pytest.mark.parametrize(
    ("wrap", "field", "options"),
    [
        (lambda key: key, "k", {"compression": "zstd"}),
        (lambda key: key, "k", {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}),
        (lambda key: key and {"name": key}, "k.name", {}),
        (lambda key: key and [key], "k.0", {}),
        (lambda key: key and [("name", key)], "k.name", {}),
    ],
    ids=["dictionary", "shared starts", "struct", "list", "map"],
)
@ANY_WRITER
def test_few_long_values_repeated_come_in_small_batches(
    read, monkeypatch, wrap, field, options, store_schema
):
    monkeypatch.setattr(parquet_reader, "_BATCH_BYTES", 200_000)
    keys = [None] * 100 + LONG * 25
    kind = pa.map_(pa.string(), pa.string()) if wrap("x") == [("name", "x")] else None
    column = pa.array(map(wrap, keys), kind)
    batches = read(parquet({"k": column}, store_schema=store_schema, **options), field)
    assert keys_of(batches) == [key or MISSING for key in keys]
    assert max(batch.nbytes for batch in batches) < 400_000


def test_one_long_value_does_not_make_every_batch_small(read):
    keys = ["x" * 100_000] + ["a"] * 20_000
    (batch,) = read(parquet({"k": pa.array(keys).dictionary_encode()}), "k")
    assert keys_of([batch]) == keys


@pytest.mark.parametrize("plaintext_footer", [False, True])
def test_an_encrypted_file_is_named(read, plaintext_footer):
    class Keys(encryption.KmsClient):
        def wrap_key(self, key, _):
            return key.hex()

    properties = encryption.CryptoFactory(lambda _: Keys()).file_encryption_properties(
        encryption.KmsConnectionConfig(),
        encryption.EncryptionConfiguration(
            "footer", column_keys={"column": ["k"]}, plaintext_footer=plaintext_footer
        ),
    )
    content = parquet({"k": ["a"], "open": ["b"]}, encryption_properties=properties)
    with pytest.raises(RunError, match="is encrypted Parquet"):
        read(content, "k")
    if plaintext_footer:
        assert keys_of(read(content, "open")) == ["b"]
