import gzip
from datetime import UTC, date, datetime, time
from decimal import Decimal
from itertools import groupby

import duckdb
import pyarrow as pa
import pyarrow.parquet
import pytest
from pyarrow.parquet import encryption

from beam_moments.pipelines.files.binary import parquet as parquet_reader
from beam_moments.transforms.decoding.columns import repeats
from beam_moments.transforms.errors import RunError, UsageError
from tests.pipelines.files.writing import parquet
from tests.transforms.decoding.batches import MISSING, UNDECODABLE, column_of, keys_of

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


def int96(zone, **options):
    """Spark's times in every kind of column."""
    kind = pa.timestamp("us", zone)
    times = [datetime(2025, 3, 21, 10, 5), datetime(9999, 12, 31), datetime(1500, 1, 1)]
    pair = pa.struct([("n", pa.string()), pa.field("at", kind, nullable=False)])
    shapes = {
        "pair": (pair, lambda at: {"at": at}),
        "t": (kind, lambda at: at),
        "pairs": (pa.list_(pair), lambda at: [{"at": at}]),
        "map": (pa.map_(pa.string(), kind), lambda at: {"at": at}),
        "list": (pa.large_list(kind), lambda at: [at]),
    }
    columns = {"k": ["k"] * 4}
    for name, (shape, wrap) in shapes.items():
        columns[name] = pa.array([*map(wrap, times), None], shape)
    return parquet(columns, use_deprecated_int96_timestamps=True, **options)


@pytest.mark.parametrize("path", ["t", "pair.at", "pairs.0.at", "map.at", "list.0"])
@pytest.mark.parametrize(
    ("zone", "store_schema"),
    [(None, False), ("Asia/Tokyo", True), (None, True)],
    ids=["spark", "arrow with a zone", "arrow without"],
)
def test_int96_times_are_utc(read, path, zone, store_schema):
    content = int96(zone, store_schema=store_schema)
    batches = read(content, path, "list[]", by=path, time_field=path, timezone="+01:00")
    keys = ["2025-03-21T10:05:00Z", "9999-12-31T00:00:00Z", "1500-01-01T00:00:00Z"]
    assert keys_of(batches) == [*keys, MISSING]
    assert keys_of(batches, 1) == [*([key] for key in keys), MISSING]
    assert column_of(batches, "group") == [*map(str.encode, keys), None]
    moments = map(datetime.fromisoformat, keys)
    assert column_of(batches, "timestamp") == [*(it.timestamp() * 1000 for it in moments), None]


def test_duckdb_s_uuids_are_their_text_at_any_depth(read, tmp_path):
    text = "01234567-89ab-cdef-0123-456789abcdef"
    duckdb.execute(
        f"""COPY (SELECT '{text}'::UUID u, [u] l, {{'n': u}} r, MAP {{u: u}} m)
        TO '{tmp_path / "duck.parquet"}'"""
    )
    batches = read((tmp_path / "duck.parquet").read_bytes(), "u", "l.0", "r.n", f"m.{text}")
    assert [keys_of(batches, field) for field in range(4)] == [[text]] * 4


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
    monkeypatch.setattr(repeats, "_RUN_BYTES", 200_000)
    keys = [None] * 100 + LONG * 25
    kind = pa.map_(pa.string(), pa.string()) if wrap("x") == [("name", "x")] else None
    column = pa.array(map(wrap, keys), kind)
    batches = read(parquet({"k": column}, store_schema=store_schema, **options), field)
    assert keys_of(batches) == [key or MISSING for key in keys]
    assert max(batch.nbytes for batch in batches) < 400_000


def repeated(text, count):
    return pa.DictionaryArray.from_arrays(pa.repeat(pa.scalar(0, pa.int32()), count), [text])


@pytest.mark.parametrize("listed", [False, True])
def test_rows_that_repeat_a_long_value_come_in_small_batches_among_many_that_do_not(read, listed):
    text, each, rows = ("x" * 4000, 100, 100) if listed else ("x" * 400_000, 1, 100)
    column = pa.concat_arrays([repeated(text, each * rows), pa.nulls(1, repeated(text, 1).type)])
    if listed:
        offsets = [*range(0, each * rows, each), *[each * rows] * 50_000]
        column = pa.ListArray.from_arrays(offsets, column)
    batches = read(parquet({"k": column}, store_schema=False), "k[]" if listed else "k")
    assert keys_of(batches)[: rows + 1] == [[text] * each if listed else text] * rows + [MISSING]
    assert sum(map(len, batches)) == len(column)
    assert max(batch.nbytes for batch in batches) < 10 * 2**20


def test_a_few_rows_that_hold_most_of_the_elements_come_in_small_batches(read):
    offsets = [*range(0, 300_000, 1000), *[300_000] * 20_000]
    lists = pa.ListArray.from_arrays(offsets, repeated("x" * 100, 300_000))
    batches = read(parquet({"k": lists}, store_schema=False), "k[]")
    assert sum(len(batch["key_0"].flatten()) for batch in batches) == 300_000
    assert max(batch.nbytes for batch in batches) < 16 * 2**20


def test_a_list_that_repeats_a_long_value_past_the_limit_is_undecodable(read, caplog):
    text = "x" * 100_000
    lists = pa.ListArray.from_arrays([0, 2, 702, 703], repeated(text, 703))
    batches = read(parquet({"k": lists, "n": [1, 2, 3]}, store_schema=False), "k[]", "n")
    assert keys_of(batches) == [[text] * 2, UNDECODABLE, [text]]
    assert keys_of(batches, 1) == ["1", "2", "3"]
    assert "row 2: the field 'k[]' repeats values to more than the limit of 64 MiB" in caplog.text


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


SITES = ["north", "NA", None, "", "é", "south"]
# Enough for whole batches, in row groups whose dictionaries differ.
GROUPED_ROWS = 150_000


@pytest.mark.parametrize("missing", [(), ("NA", "7")])
@pytest.mark.parametrize(
    ("values", "kind", "options"),
    [
        (SITES, pa.string(), {}),
        (SITES, pa.large_string(), {"store_schema": False}),
        (SITES, pa.string(), {"use_dictionary": False}),
        (SITES, pa.string(), {"row_group_size": 1000}),
        (SITES, pa.dictionary(pa.int8(), pa.string()), {}),
        ([7, None, -1, 2**40], pa.int64(), {}),
        # The writer gives up its dictionary early on.
        (list(map(str, range(50_000))), pa.string(), {"dictionary_pagesize_limit": 1000}),
    ],
)
def test_a_group_is_its_text_however_it_is_stored(read, values, kind, options, missing):
    groups = [values[(row + row // 70_000) % len(values)] for row in range(GROUPED_ROWS)]
    table = pa.table({"k": pa.array(range(GROUPED_ROWS)), "g": pa.array(groups, kind)})
    stream = pa.BufferOutputStream()
    pyarrow.parquet.write_table(table, stream, **{"row_group_size": 70_000} | options)
    batches = read(stream.getvalue().to_pybytes(), "k", by="g", missing=missing)
    alike = [pa.concat_batches(list(each)) for _, each in groupby(batches, lambda it: it.schema)]
    found = [name for batch in alike for name in batch["group"].cast(pa.binary()).to_pylist()]
    texts = [None if name is None or str(name) in missing else str(name) for name in groups]
    assert found == [text if text is None else text.encode() for text in texts]


def test_a_group_of_few_values_stays_a_dictionary_and_its_lookalikes_are_found(read, caplog):
    groups = ["a"] * 69_999 + ["a "]
    content = parquet({"k": groups, "g": groups[::-1]})
    assert pa.types.is_dictionary(read(content, "k", by="g")[0]["group"].type)
    assert "row 1: 'a ' in 'g' starts or ends with a space" in caplog.text
    (first, _) = read(content, "g", by="g")
    assert first["group"].to_pylist() == first["key_0"].to_pylist()
