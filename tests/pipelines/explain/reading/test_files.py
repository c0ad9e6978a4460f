import gzip
import io
import subprocess
import sys
from types import SimpleNamespace

import pyarrow as pa
import pytest

from beam_moments.pipelines.explain.reading import sampler
from beam_moments.pipelines.explain.reading.files import FileReader
from beam_moments.pipelines.files import lines
from beam_moments.pipelines.files.format import FileFormat
from beam_moments.pipelines.survey import discovery
from beam_moments.pipelines.terminal import meter
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.errors import RunError, UsageError
from tests.pipelines.explain.reading.expected import (
    CAUSES,
    EVER,
    SPANS,
    START,
    conditions,
    estimates,
    events,
    json_lines,
    seconds,
    texts,
    timed,
    within,
)
from tests.pipelines.files.writing import avro, parquet
from tests.pipelines.in_process import command


def csv(records):
    rows = [records[0], *(record.values() for record in records)]
    return "".join(",".join("" if c is None else str(c) for c in r) + "\n" for r in rows).encode()


FORMATS = {
    "jsonl": json_lines,
    "jsonl.gz": lambda records: gzip.compress(json_lines(records)),
    "csv": csv,
    "parquet": lambda records: parquet(pa.Table.from_pylist(records), row_group_size=70),
    "avro": lambda records: avro(
        records, t="long", user="string", kind=["null", "string"], n="int"
    ),
}


@pytest.fixture
def reader(tmp_path, monkeypatch):
    """Saves files, given as their bytes or by name, and makes their reader."""
    monkeypatch.setattr(lines, "BLOCK_BYTES", 2**12)
    monkeypatch.chdir(tmp_path)

    def reader(files, *fields, where=(), time_field="t", **options):
        files = files if isinstance(files, dict) else {"data": files}
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_bytes(content)
        selection = Selection(fields, time_field=time_field, where=conditions(where)[0], **options)
        return FileReader(list(files), FileFormat(), selection)

    return reader


@pytest.fixture
def sample(reader):
    def sample(*arguments, spans=EVER, **options):
        with reader(*arguments, **options) as opened:
            return opened.sample(spans)

    return sample


def in_format(name, records):
    if name != "mixed":
        return FORMATS[name](records)
    return {f"data.{it}": FORMATS[it](records[at::5]) for at, it in enumerate(FORMATS)}


@pytest.mark.parametrize("name", [*FORMATS, "mixed"])
def test_spans_that_fit_are_kept_whole_and_counted_exactly(reader, name, caplog):
    records, causes = events(), conditions(*CAUSES)
    with reader(in_format(name, records)) as opened:
        sample, counts = opened.sample(SPANS), opened.count(SPANS, causes)
    kept = records[50:350]
    assert sample.times.tolist() == [each["t"] for each in kept]
    assert set(sample.chances) == set(sample.weights) == {1}
    assert texts(sample) == {
        field: [None if each[field] is None else str(each[field]).encode() for each in kept]
        for field in ("user", "kind", "n")
    }
    assert (sample.first, sample.last) == (records[0]["t"], records[-1]["t"])
    expected = [[sum(map(meets, within(it, records))) for it in SPANS] for meets in CAUSES.values()]
    assert counts.tolist() == estimates(sample, SPANS, causes) == expected
    assert not caplog.messages


@pytest.mark.parametrize("name", ["jsonl", "csv", "mixed"])
def test_weight_filter_and_missing_are_those_of_a_scan(reader, name, capfd):
    files, causes = in_format(name, events()), [("kind=",), ("kind=buy", "user~2")]
    with reader(files, weight="n", where=["user!=u3"], missing=("view",)) as opened:
        sample, counts = opened.sample(EVER), opened.count(EVER, conditions(*causes))
    kept = [each for each in events() if each["user"] != "u3" and each["n"]]
    assert sample.weights.tolist() == [each["n"] for each in kept]
    assert list(sample.fields) == ["user", "kind"]
    assert counts.tolist() == estimates(sample, EVER, conditions(*causes))
    assert counts[0, 0] == sum(each["n"] for each in kept if each["kind"] != "buy")
    for cause, [count] in zip(causes, counts, strict=True):
        where = [part for each in (*cause, "user!=u3") for part in ("--where", each)]
        paths = files if name == "mixed" else ["data"]
        flags = "--field", "t", "--weight", "n", "--missing", "view", "--json"
        [row] = command(capfd, "scan", *paths, *flags, *where).rows
        assert row["estimates"]["f1"]["value"] == count


@pytest.mark.parametrize("name", ["jsonl", "mixed"])
def test_a_large_span_is_sampled_alike_each_time(sample, name, monkeypatch):
    monkeypatch.setattr(sampler, "MOST_RECORDS", 400)
    records, spans = events(5000), [seconds(0, 100), seconds(100, 5000)]
    one, other = (sample(in_format(name, records), spans=spans, weight="n") for _ in range(2))
    assert one.times.tolist() == other.times.tolist()
    small = spans[0].holds(one.times)
    assert set(one.chances[small]) == {1}
    assert len(one.times[~small]) == 400
    rows = (one.times - START) // 1000
    assert texts(one)["user"] == [records[at]["user"].encode() for at in rows]
    [[_, estimate]] = estimates(one, spans, [()])
    assert estimate == pytest.approx(sum(each["n"] for each in records[100:]), rel=0.15)


@pytest.mark.parametrize(
    ("record", "limit", "value"),
    [
        ({"a": "x" * 1000}, "MOST_BYTES", 100_000),
        ({"a": list(range(100))}, "MOST_VALUES", 5000),
        ({f"f{at}": 1 for at in range(100)}, "MOST_VALUES", 5000),
    ],
)
def test_fewer_records_are_kept_if_they_are_large(sample, record, limit, value, monkeypatch):
    monkeypatch.setattr(sampler, limit, value)
    found = sample(json_lines(timed(*[record] * 300)))
    assert 40 <= len(found.times) <= 50
    assert (1 / found.chances).sum() == pytest.approx(300, rel=0.4)


def test_places_name_the_line_or_the_row(sample):
    a, b, c, d = events(4)
    files = {"a": b"\n" + json_lines([c]) + b"\n" + json_lines([a]), "b": csv([b])}
    found = sample(files | {"c": FORMATS["parquet"]([d])})
    assert list(map(found.place, range(4))) == ["a, line 4", "b, line 2", "a, line 2", "c, row 1"]


def test_awkward_fields_have_the_texts_that_conditions_see(reader, caplog):
    records = timed(
        {"a": {"b": 1.50}, "x.y": "é\n", "c+d": True, "tags": ["p", None, "-"], "ids[]": 7},
        {"a": "plain", "x": {"y": ""}, "items": [{"sku": 1}, {}], "tags": [], "no": None},
        {"inner": '{"deep": [[1e2]]}', "tags": "-", "k=v": 1, "": 1},
    )
    with reader(json_lines(records), missing=("-",)) as opened:
        sample = opened.sample(EVER)
        causes = conditions(*([f"{name}="] for name in sample.fields))
        assert opened.count(EVER, causes).tolist() == estimates(sample, EVER, causes)
    assert texts(sample) == {
        "a": [b'{"b":1.5}', b"plain", None],
        "a.b": [b"1.5", None, None],
        "x.y": ["é\n".encode(), b"", None],
        "c+d": [b"true", None, None],
        "tags": [b'["p",null,"-"]', b"[]", None],
        "tags[]": [[b"p"], None, None],
        "ids[]": [[b"7"], None, None],
        "items[].sku": [None, [b"1"], None],
        "inner.deep[][]": [None, None, [b"100"]],
    }
    assert caplog.messages == ["no condition can name 'k=v', so it is not tried."]


def test_a_field_of_one_file_is_not_falsely_missing_from_another(sample):
    labels = pa.array([[("k", b"\x01")]], pa.map_(pa.string(), pa.binary()))
    columns = {"t": [START + 2000], "geo": [{"city": "Rio"}], "labels": labels, "l": [[1, 2]]}
    found = sample(
        {
            "a": json_lines(timed({"user": "ann", "geo": "none"})),
            "b": f'T,User,cell\n{START + 1000},bob,"{{""k"":1}}"\n'.encode(),
            "c": parquet(columns),
        }
    )
    assert texts(found) == {
        "user": [b"ann", b"bob", None],
        "User": [None, b"bob", None],
        "geo": [b"none", None, b'{"city":"Rio"}'],
        "geo.city": [None, None, b"Rio"],
        "cell.k": [None, b"1", None],
        "labels.k": [None, None, b"\x01"],
        "l[]": [None, None, [b"1", b"2"]],
    }


def test_folders_give_fields_that_the_records_lack(sample):
    a, b, c = timed({}, {}, {"region": "own"})
    files = {"region=eu/a": json_lines([a]), "region=us/b": csv([{**b, "x": 1}])}
    found = sample(files | {"region=jp/c": json_lines([c])})
    assert texts(found)["region"] == [b"eu", b"us", b"own"]


def test_a_field_of_a_single_record_among_many_is_found(sample, monkeypatch):
    monkeypatch.setattr(discovery, "_ALL_DECODED", 0)
    usual = {"a": {"b": 'x"y":\\'}, "l": [{"p": 1}], "n": None, "s": "text"}
    rare = [{"b": False}, {"a": {"p": "x"}}, {"l": [{"p": 1}, {"q": 0}, 2]}, {"n": -1}]
    rare += [{"s": '{"in": 1}'}]
    found = sample(json_lines(timed(*[usual] * 1000, *rare, *[usual] * 1000)))
    assert set(found.fields) == {"a.b", "l[].p", "s", "b", "a.p", "l[].q", "l[]", "n", "s.in"}


def test_the_commonest_fields_are_kept(sample, caplog):
    rare, common = ({f"{name}{at}": 1 for at in range(200)} for name in "rc")
    assert set(sample(json_lines(timed(rare, common, common))).fields) == set(common)
    assert "400 fields or more, and the 200 commonest" in caplog.text


@pytest.mark.parametrize("name", ["jsonl", "csv", "avro"])
def test_named_fields_are_the_only_ones(sample, name):
    content = in_format(name, events())
    assert list(sample(content, "user+kind").fields) == ["user", "kind"]
    with pytest.raises(UsageError, match=r"(?s)'usr'. Did you mean 'user'.*Fields seen: t, user"):
        sample(content, "usr")


def test_a_named_field_may_be_only_outside_the_spans(sample):
    found = sample(json_lines(timed({}, {"a": 1})), "a", spans=[seconds(0, 1)])
    assert texts(found) == {"a": [None]}


def test_columns_with_a_plus_or_of_the_same_name(sample, caplog):
    content = f"t,a+b,c,c\n{START},1,2,3\n".encode()
    assert texts(sample(content, "a+b")) == texts(sample(content)) == {"a+b": [b"1"]}
    assert caplog.messages == ["data has more than one column 'c', so none is tried."]


def test_what_is_left_out_is_reported_once(reader, caplog):
    records = timed({"n": 1}, {"n": "x"}, {"n": 1, "t": "soon"}, {"n": 0}, {"n": 2, "k": 1})
    with reader(json_lines(records) + b"{oops\n", weight="n", where=["k="]) as opened:
        assert opened.sample(EVER).times.tolist() == [START]
        assert opened.count(EVER, [()]).tolist() == [[1]]
    assert [each.partition(":")[0] for each in caplog.messages[:-1]] == [
        f"data, line {number}" for number in (6, 2, 3)
    ]
    assert caplog.messages[-1].endswith(
        "6 read = 2 counted + 1 filtered + 1 undecodable + 1 bad weight + 1 bad time"
    )


def test_an_undecodable_value_is_not_missing(reader, caplog):
    records = timed({"a": "x", "l": ["x"]}, {"a": "\ud800", "l": ["\ud800"]}, {})
    causes = conditions(["a="], ["a=x"], ["l[]="], ["l[]=x"], [])
    with reader(json_lines(records)) as opened:
        counts = opened.count(EVER, causes).tolist()
        assert estimates(opened.sample(EVER), EVER, causes) == counts == [[1], [1], [1], [1], [3]]
    assert "1 of the 3 records looked at are undecodable" in caplog.text


@pytest.mark.parametrize(
    ("content", "options", "error", "message"),
    [
        (b'{"t":"soon"}\n' * 2, {}, RunError, "readable time in 't'. Check --time-field"),
        (b'{"t":oops}\n' * 2, {}, RunError, "Check --format"),
        (b'{"when":1}\n' * 2, {}, UsageError, "Fields seen: when"),
        (json_lines(events(2)), {"weight": "user"}, RunError, "counted. Check --weight"),
    ],
)
def test_nothing_readable_is_an_error(sample, content, options, error, message):
    with pytest.raises(error, match=message):
        sample(content, **options)


def test_empty_spans_and_files_give_empty_samples(sample, caplog):
    found = sample(json_lines(events(3)) + b"{oops\n", spans=[seconds(10, 20)])
    assert (len(found.times), found.first, found.last) == (0, START, START + 2000)
    assert sample(b"").first is None
    assert "data is empty." in caplog.messages


def test_a_file_that_shrinks_is_an_error(sample, tmp_path, monkeypatch):
    take = sampler.Sampler.take

    def shrink_and_take(*arguments):
        (tmp_path / "data").write_bytes(in_format("avro", events(5)))
        return take(*arguments)

    monkeypatch.setattr(sampler.Sampler, "take", shrink_and_take)
    with pytest.raises(RunError, match="changed while it was being read"):
        sample(in_format("avro", events()))


def test_a_pipe_is_read_twice_under_its_own_name(monkeypatch, caplog):
    content = json_lines(events(3)) + b"{oops\n"
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(content)))
    with FileReader(["-"], FileFormat(), Selection((), time_field="t")) as opened:
        assert opened.sample(EVER).place(1) == "standard input, line 2"
        assert opened.count(EVER, [()]).tolist() == [[3]]
    assert caplog.messages[0].startswith("standard input, line 4")
    sys.stdin.buffer.seek(0)
    mistyped = FileReader(["-"], FileFormat(), Selection((), time_field="time"))
    with pytest.raises(UsageError, match="No record of standard input has"), mistyped:
        mistyped.sample(EVER)


def test_each_pass_shows_its_progress(reader, monkeypatch):
    shown = []
    monkeypatch.setattr(meter.Meter, "show", lambda _, *progress: shown.append(progress))
    with reader(json_lines(events())) as opened:
        opened.sample(EVER), opened.count(EVER, [()])
    assert shown.count((400, 1.0)) == 2


def test_the_readers_load_no_beam():
    modules = [f"beam_moments.pipelines.explain.reading.{name}" for name in ("files", "topic")]
    program = f"import sys, {', '.join(modules)}; sys.exit('apache_beam' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)
