"""FrequencyMoments.Of: its rows, whatever holds the records."""

import json
import math
from collections import Counter, namedtuple

import apache_beam as beam
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import FixedWindows, TimestampedValue

from beam_moments.transforms import FrequencyMoments, MomentsRow
from beam_moments.transforms.sketches import Profile, from_bytes
from tests.pipelines.in_process import command
from tests.transforms.engines import batch_pipeline, elements_of, run_each

BIG = 1_700_000_000_000_000_000
RECORDS = [
    {
        "user": None if n % 7 == 0 else f"u{n * n % 11}",
        "id": None if n % 5 == 0 else BIG + n % 13,
        "price": None if n % 6 == 0 else n % 4 / 2,
        "paid": None if n % 9 == 0 else n % 2 == 0,
        "customer": None if n % 8 == 0 else {"id": None if n % 3 == 0 else BIG + n % 4},
        "tags": [f"t{k}" for k in range(n % 4)],
        "after": json.dumps({"user": n % 3}),
        "country": [None, "fr", "de"][n % 3],
        "bytes": [None, -1, 3, 5, 8][n * 3 % 5 if n % 2 else 2 + n % 3],
    }
    for n in range(60)
]
FIELDS = ("user", "id", "price", "paid", "customer.id", "tags[]", "after.user", "user+id")
Event = namedtuple("Event", RECORDS[0])


def as_row(record):
    customer = record["customer"] and beam.Row(**record["customer"])
    return beam.Row(**{**record, "customer": customer, "tags": tuple(record["tags"])})


def numpy_backed(records):
    """pandas as it comes, with NaN for null; only the big integers are kept from being rounded."""
    ids = pd.array([record["id"] for record in records], "Int64")
    return pd.DataFrame(records).assign(id=ids)


HOLDERS = {
    "dicts": RECORDS,
    "sparse dicts": [{k: v for k, v in each.items() if v is not None} for each in RECORDS],
    "rows": list(map(as_row, RECORDS)),
    "named tuples": [Event(**record) for record in RECORDS],
    "batches": pa.Table.from_pylist(RECORDS).to_batches(25),
    "table": [pa.Table.from_batches(pa.Table.from_pylist(RECORDS).to_batches(7))],
    "pandas": [numpy_backed(RECORDS[:31]), numpy_backed(RECORDS[31:]), pd.DataFrame()],
    "pandas objects": [pd.DataFrame(RECORDS, dtype=object)],
    "pandas indexed": [numpy_backed(RECORDS).astype({"user": "category"}).set_index("country")],
    "pandas in arrow": [pa.Table.from_pylist(RECORDS).to_pandas(types_mapper=pd.ArrowDtype)],
    "polars": [pl.DataFrame(RECORDS).cast({"country": pl.Categorical})],
    "mixed": [*RECORDS[:20], pl.DataFrame(RECORDS[20:40]), *map(as_row, RECORDS[40:])],
}


def flat(row):
    """A row of `scan` in the shape of MomentsRow.to_dict."""
    bounds = {"": "value", "_lower": "lower", "_upper": "upper"}
    names = ("field", "group", "window_start", "window_end", "records", "top", "sketch")
    return {
        **{name: row.get(name) for name in names},
        **row["skipped"],
        "exact": all(estimate["exact"] for estimate in row["estimates"].values()),
        **{
            name + suffix: pytest.approx(estimate[bound], rel=1e-12)
            for name, estimate in row["estimates"].items()
            for suffix, bound in bounds.items()
        },
    }


def scanned(capfd, tmp_path, records, *arguments):
    path = tmp_path / "records.jsonl"
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    rows = command(capfd, "scan", path, "--json", *arguments).stdout.splitlines()
    return {(row["field"], row["group"], row["window_start"]): row for row in flat_rows(rows)}


def flat_rows(lines):
    return (flat(json.loads(line)) for line in lines)


def keyed(rows):
    assert len({row[:3] for row in rows}) == len(rows)
    return {row[:3]: row.to_dict() for row in rows}


@pytest.mark.parametrize("options", [{}, {"by": "country+paid", "weight": "bytes"}], ids=str)
def test_every_holder_of_the_same_records_gives_the_rows_of_scan(capfd, tmp_path, options):
    flags = [f"--field={field}" for field in FIELDS] + [f"--{k}={v}" for k, v in options.items()]
    expected = scanned(capfd, tmp_path, RECORDS, *flags, "--keep-sketches")
    of = FrequencyMoments.Of(*FIELDS, **options, keep_sketches=True)
    for holder, rows in run_each(HOLDERS, of).items():
        assert keyed(rows) == expected, holder
    if not options:
        ids = Counter(record["id"] for record in RECORDS if record["id"])
        assert expected["id", None, None]["f2"] == sum(count**2 for count in ids.values())


def test_windows_and_overflowing_groups_are_those_of_scan(capfd, tmp_path):
    records = [{"t": 1_710_253_500 + 7 * n, "k": n % 5, "g": n % 9} for n in range(40)]
    flags = "--field=k", "--by=g", "--max-groups=3", "--time-field=t", "--window=1m"
    expected = scanned(capfd, tmp_path, records, *flags)
    steps = (
        beam.Map(lambda record: TimestampedValue(record, record["t"]))
        | beam.WindowInto(FixedWindows(60))
        | FrequencyMoments.Of("k", by="g", max_groups=3)
    )
    assert keyed(run_each({"": records}, steps)[""]) == expected
    assert ("k", "(other)", "2024-03-12T14:25:00Z") in expected


def test_nan_is_a_key_except_where_pandas_means_null_by_it():
    values = [1.5, math.nan, math.nan, None]
    holders = {
        "dicts": [{"x": value} for value in values],
        "arrow": [pa.table({"x": values})],
        "polars": [pl.DataFrame({"x": values})],
        "pandas": [pd.DataFrame({"x": values})],
    }
    found = {
        holder: (row.missing, [(key.key, key.count) for key in row.top])
        for holder, (row,) in run_each(holders, FrequencyMoments.Of("x")).items()
    }
    assert found.pop("pandas") == (3, [("1.5", 1)])
    assert list(found.values()) == [(1, [("NaN", 2), ("1.5", 1)])] * 3


def test_doubtful_input_is_counted_and_warned_of(caplog):
    def one_reused_dict(_):
        record = {}
        for record["user"] in "aab":
            yield record

    holders = {
        "rounded": [pd.DataFrame({"user": [BIG, BIG + 1, None]})],
        "misspelt": [{"users": "a"}, None],
        "mixed objects": [pd.DataFrame({"user": [1, "1", True, 1.0, 2**70, pd.NaT]})],
        "empty": [pa.table({"user": pa.array([], pa.string())})],
    }
    rows = run_each(holders, FrequencyMoments.Of("user"))
    assert 'Use the dtype "Int64"' in caplog.text
    assert "No record so far has the field 'user'. Did you mean 'users'?" in caplog.text
    assert [(row.records, row.missing) for row in rows["misspelt"]] == [(2, 2)]
    assert [(row.f0, row.f2, row.missing) for row in rows["mixed objects"]] == [(3, 11, 1)]
    assert rows["empty"] == []
    steps = beam.FlatMap(one_reused_dict) | FrequencyMoments.Of("user")
    assert [row.f2 for row in run_each({"": [0]}, steps)[""]] == [5]


def test_estimated_rows_hold_the_truth_and_their_sketches_merge_with_keys_as_text():
    keys = np.arange(70_000) % 3000
    of = FrequencyMoments.Of("n", sample=256, heavy=64, top=2, seed=5, keep_sketches=True)
    ((row,),) = run_each({"": [pa.table({"n": keys})]}, of).values()
    assert not row.exact
    assert row.f0_lower < 3000 < row.f0_upper
    assert row.f1 == row.records == 70_000
    texts = Profile(sample=256, heavy=64, seed=5)
    texts.update([str(key) for key in range(3000)])
    texts.merge(from_bytes(row.sketch))
    assert texts.estimate().f0.value == row.f0


def test_parquet_takes_the_rows_as_they_are_with_an_f3_beyond_64_bits(tmp_path):
    records = [{"user": "a", "bytes": 2**40}, {"user": "b", "bytes": 1}]
    with batch_pipeline() as pipeline:
        rows = (
            elements_of(pipeline, records)
            | FrequencyMoments.Of("user", weight="bytes", keep_sketches=True)
            | beam.Reshuffle()
        )
        rows | beam.io.WriteToParquet(str(tmp_path / "rows"))
        assert_that(rows | beam.Map(lambda row: type(row)), equal_to([MomentsRow]))
    (row,) = pyarrow.parquet.read_table(next(tmp_path.glob("rows*"))).to_pylist()
    assert (row["f3"], row["f3_upper"], row["exact"]) == (2.0**120, 2.0**120, True)
    assert (row["group"], row["window_start"]) == (None, None)
    assert row["top"][1] == {"key": "b", "count": 1, "lower": 1, "upper": 1}
    assert from_bytes(row["sketch"]).estimate().f3.value == 2**120 + 1


def test_to_dict_is_strict_json():
    row = MomentsRow("f", None, None, None, 1, 0, 0, 0, False, *[math.inf] * 21, [], b"\xff")
    plain = json.loads(json.dumps(row.to_dict(), allow_nan=False))
    assert (plain["f3_upper"], plain["sketch"]) == (None, "/w==")


@pytest.mark.parametrize("element", ["ann", ("fr", "ann"), pd.Series(["a"]), pl.LazyFrame()])
def test_what_is_no_record_is_refused(element):
    with pytest.raises(Exception, match=f"take dicts.*not this {type(element).__name__}"):
        run_each({"": [element]}, FrequencyMoments.Of("user"))


def test_a_field_that_the_schema_lacks_is_refused_before_the_run():
    visits = batch_pipeline() | beam.Create([beam.Row(user="a")])
    with pytest.raises(ValueError, match=r"lacks the field 'usr'\. Did you mean 'user'"):
        visits | FrequencyMoments.Of("usr")


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        ((), {}, "needs the name of a field"),
        ((["a", "b"],), {}, "as a string"),
        (("a",), {"by": len}, "by takes a field's name"),
        (("a",), {"weight": ""}, "empty name"),
        (("a",), {"max_groups": 0}, "max_groups"),
        (("a",), {"sample": 1}, "sample"),
        (("a",), {"confidence": 95}, "confidence"),
    ],
)
def test_bad_settings_are_refused_at_once(names, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        FrequencyMoments.Of(*names, **options)
