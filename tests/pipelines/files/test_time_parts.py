"""A time that is spread over several fields, in every format."""

import csv
import io
import json
from datetime import date, datetime, time

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_moments.pipelines.explain.reading.files import FileReader
from beam_moments.pipelines.explain.reading.topic import TopicReader
from beam_moments.pipelines.explain.sample import Span
from beam_moments.pipelines.files.format import FileFormat
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder, RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.kafka.client.settings import ClientSettings
from tests.exact_rows import millis
from tests.pipelines.in_process import command
from tests.transforms.decoding.batches import column_of, payload_batch, record_schema

AT = millis("2025-03-21T10:05:00Z")
RECORD = {"Date": "2025-03-21", "Time": "10:05:00", "Node": "a"}


def parquet(table):
    pq.write_table(table, stream := io.BytesIO())
    return stream.getvalue()


def avro(records, **types):
    fastavro.writer(stream := io.BytesIO(), record_schema("r", **types), records)
    return stream.getvalue()


def saved(form, records):
    if form == "csv":
        csv.writer(text := io.StringIO()).writerows([records[0], *map(dict.values, records)])
        return text.getvalue()
    if form == "parquet":
        return parquet(pa.Table.from_pylist(records))
    if form == "avro":
        return avro(records, **{name: ["null", "string"] for name in records[0]})
    return "".join(json.dumps(each) + "\n" for each in records)


@pytest.fixture(params=["csv", "jsonl", "parquet", "avro", "kafka"])
def times(request, read):
    def times(records, time_field="Date+Time", **options):
        options["time_field"] = time_field
        if request.param != "kafka":
            return column_of(read(saved(request.param, records), "Node", **options), "timestamp")
        decoder = KafkaDecoder(Selection(("Node",), **options), RecordFormats())
        batch = decoder(payload_batch(value=list(map(json.dumps, records))))
        if unseen := decoder.unseen():
            raise UsageError(unseen)
        return column_of([batch], "timestamp")

    return times


def test_a_date_and_a_time_of_day_are_one_time(times, caplog):
    assert times([RECORD]) == [AT]
    assert times([RECORD] * 3000, timezone="Europe/Berlin") == [AT - 3_600_000] * 3000
    assert times([RECORD | {"Zone": "+0200"}], "Date+Time+Zone") == [AT - 7_200_000]
    assert times([RECORD | {"Time": "10h05"}], time_format="%F %Hh%M") == [AT]
    assert not caplog.messages


def test_a_record_that_lacks_a_part_has_a_bad_time_and_not_midnight(times, caplog):
    records = [RECORD | {"Time": each} for each in ("10:05", None, "", " ", "?")]
    assert times(records, missing=("?",)) == [AT, None, None, None, None]
    [message] = caplog.messages
    assert "the time in 'Date+Time' is missing" in message


def test_a_warning_shows_the_parts_together(times, caplog):
    assert times([RECORD], "Time+Date") == [None]
    assert "the time '10:05:00 2025-03-21' in 'Time+Date' is not a time" in caplog.text


@pytest.mark.parametrize("name", ["Date+Time", r"Date\+Time"])
@pytest.mark.parametrize("others", [RECORD, {"Node": "a"}])
def test_a_field_with_a_plus_in_its_name_is_the_time(times, caplog, name, others):
    assert times([others | {"Date+Time": "2025-03-21 10:06"}], name) == [AT + 60_000]
    assert not caplog.messages


def test_a_mistyped_part_is_refused(times):
    with pytest.raises(UsageError, match=r"the field 'Tme'\. Did you mean 'Time'"):
        times([RECORD], "Date+Tme")


@pytest.mark.parametrize("day", [date(2025, 3, 21), datetime(2025, 3, 21)])
@pytest.mark.parametrize("kind", [pa.time32("ms"), pa.time64("us"), pa.time64("ns")])
def test_typed_parts_in_parquet_are_one_time(read, day, kind):
    table = pa.table({"d": [day, day], "t": pa.array([time(10, 5, 0, 250_000), time()], kind)})
    batches = read(parquet(table), "d", time_field="d+t")
    assert column_of(batches, "timestamp") == [AT + 250, millis("2025-03-21T00:00Z")]


def test_typed_parts_in_avro_are_one_time(read):
    types = {"d": "date", "t": "time-millis"}
    types = {name: {"type": "int", "logicalType": kind} for name, kind in types.items()}
    file = avro([{"d": date(2025, 3, 21), "t": time(10, 5)}], **types)
    assert column_of(read(file, "d", time_field="d+t"), "timestamp") == [AT]


@pytest.mark.parametrize(
    ("times", "window", "warns"),
    [
        (["2025-03-21", "bad"], "1h", True),
        (["2025-03-21"], "1d", False),
        (["2025-03-21"], "week", False),
        (["2025-03-21", "2025-03-21 10:05"], "1h", False),
        (["2025-03-21 00:00"], "1h", False),
        (["1742515200"], "1h", False),
    ],
)
def test_bare_dates_under_short_windows_get_a_warning(tmp_path, capfd, times, window, warns):
    (path := tmp_path / "a.csv").write_text("Date,Node\n" + "".join(f"{it},a\n" for it in times))
    done = command(capfd, "scan", path, "--field=Node", "--time-field=Date", "--window", window)
    assert ("has no time of day" in done.stderr) == warns
    assert ("--time-field Date+TIME" in done.stderr) == warns


@pytest.mark.parametrize("form", ["csv", "jsonl"])
def test_explain_offers_no_part_of_the_time_as_a_cause(tmp_path, capfd, form):
    days = [("2025-03-20", "23:30:00")] * 500 + [("2025-03-21", "00:30:00")] * 1500
    records = [
        {"Date": day, "Time": clock, "Node": "new" if at >= 1000 else "ab"[at % 2]}
        for at, (day, clock) in enumerate([*days, ("2025-03-20", "23:00"), ("2025-03-21", "01:00")])
    ]
    (path := tmp_path / "events").write_text(saved(form, records))
    span = "--from", "2025-03-21 00:00", "--to", "2025-03-21 01:00"
    [found] = command(capfd, "explain", path, "--time-field=Date+Time", *span, "--json").rows
    assert [cause["where"] for cause in found["causes"]] == [["Node=new"]]
    with FileReader([str(path)], FileFormat(), Selection((), time_field="Date+Time")) as reader:
        assert list(reader.sample([Span(0, AT)]).fields) == ["Node"]


def test_a_topic_is_scanned_and_sampled_by_its_date_and_time(kafka, capfd):
    kafka.send(topic := kafka.topic(), [{"value": json.dumps(RECORD)}] * 3)
    flags = "-b", kafka.brokers, "--field=Node", "--time-field=Date+Time", "--window=1m", "--json"
    [row] = command(capfd, "scan", topic, *flags).rows
    assert (millis(row["window_start"]), row["records"]) == (AT, 3)
    selection = Selection((), time_field="Date+Time")
    with TopicReader(topic, ClientSettings(kafka.brokers), RecordFormats(), selection) as reader:
        assert {*reader.sample([Span(0, AT + 1)]).fields} & {*RECORD} == {"Node"}
