import gzip
import json
import threading
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet
import pytest

from beam_moments.pipelines.files import lines
from beam_moments.pipelines.files.format import FileFormat
from beam_moments.pipelines.files.reading import check_files, expand_paths, read_file, read_files
from beam_moments.pipelines.files.threads import map_ahead
from beam_moments.transforms.decoding.input_warnings import InputWarnings
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.errors import RunError, UsageError
from tests.pipelines.files.writing import avro, parquet
from tests.transforms.decoding.batches import MISSING, UNDECODABLE, keys_of


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(files):
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return list(files)


def together(paths, *fields):
    return list(read_files(paths, Selection(fields), FileFormat()))


def one_by_one(paths, *fields):
    check_files(paths, Selection(fields), FileFormat())
    return [batch for path in paths for batch in read_file(path, Selection(fields), FileFormat())]


LACKING = {
    "optional.jsonl": ('{"n": 1}\n', [MISSING]),
    "half.jsonl": ('{"k": "a', [UNDECODABLE]),
    "other half.jsonl": ('k": "a"}', [UNDECODABLE]),
    "old.csv": ("n,m\n1,2\n3\n4,5\n", [MISSING, UNDECODABLE, MISSING]),
    "old.parquet": (parquet({"n": [1, 2]}), [MISSING] * 2),
    "old.avro": (avro([{"n": 1}], n="int"), [MISSING]),
    "empty": ("", []),
}


@pytest.mark.parametrize("scan", [together, one_by_one])
@pytest.mark.parametrize("name", LACKING)
def test_a_field_needs_to_be_in_one_file_only(scan, name):
    content, keys = LACKING[name]
    paths = save({name: content, "good.csv": "k\na\n"})
    assert keys_of(scan(paths, "k")) == [*keys, "a"]
    assert keys_of(scan(paths[::-1], "k")) == ["a", *keys]


@pytest.mark.parametrize("scan", [together, one_by_one])
def test_a_field_that_no_file_has_is_refused(scan):
    paths = save({name: content for name, (content, _) in LACKING.items()})
    with pytest.raises(UsageError, match=r"the 7 files has the field 'k'.\nFields seen: n, m"):
        scan(paths, "k")
    with pytest.raises(RunError, match="No line of the 2 files"):
        scan(paths[1:3], "k")
    with pytest.raises(UsageError, match="Say what to count"):
        scan(paths[::-1])


def test_a_table_that_lacks_a_column_is_named_or_refused_before_any_batch(caplog):
    paths = save({"a.csv": "n\n1\n", "b.csv": "k\n1\n"})
    with pytest.raises(UsageError, match="field 'x'"):
        next(read_files(paths, Selection(("x",)), FileFormat()))
    assert not caplog.messages
    together(paths, "k")
    assert caplog.messages == ["a.csv has no column 'k', so its records lack that field."]


def test_checking_stops_at_the_file_that_shows_the_last_field():
    check_files([*save({"a.jsonl": '{"k": 1}'}), "absent"], Selection(("k",)), FileFormat())


@pytest.mark.parametrize("pattern", ["t", "t/", "t/**", "t/region=*", "t/*/*"])
def test_a_partitioned_folder_reads_as_in_pyarrow(caplog, pattern):
    table = pa.table({"k": list("aaabbc"), "region": ["eu", "a/b c", None, "eu", "us", "eu"]})
    pyarrow.parquet.write_to_dataset(table, "t", ["region"])
    save(dict.fromkeys(["t/_SUCCESS", "t/region=eu/.p.crc", "t/_temporary/0"], "junk\n1\n"))
    batches = together(expand_paths([pattern]), "k", "region")
    expected = [(row["k"], row["region"] or MISSING) for row in table.to_pylist()]
    assert sorted(zip(keys_of(batches), keys_of(batches, 1), strict=True)) == sorted(expected)
    assert not caplog.messages


def test_folders_give_fields_to_every_format_unless_the_file_has_them():
    files = {"day=1/a.csv": "k\na\n", "day=2/b.jsonl": '{"k":1}\n{', "day=3/c.csv": "day\n4\n"}
    assert keys_of(together(save(files), "day")) == ["1", "2", UNDECODABLE, "4"]


@pytest.mark.parametrize(
    ("marker", "cause"),
    [
        ("_delta_log/0.json", "Delta Lake"),
        ("metadata/1.metadata.json", "Iceberg"),
        (".x", "no files"),
    ],
)
def test_a_folder_that_would_be_miscounted_is_refused(marker, cause):
    save({f"t/{marker}": "{}"})
    with pytest.raises(UsageError, match=cause):
        expand_paths(["t"])


@pytest.mark.parametrize(
    ("marker", "kind"),
    [
        ("_delta_log/0.json", "Delta Lake"),
        ("metadata/v1.metadata.json", "Iceberg"),
        ("metadata/v1.metadata.json.gz", "Iceberg"),
        ("metadata/00003-01234567-89ab-cdef-0123-456789abcdef.gz.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
    ],
)
def test_a_file_of_a_table_is_refused_however_it_is_reached(tmp_path, monkeypatch, marker, kind):
    save({f"lake/t/{marker}": "{}", "lake/t/d=1/h=2/a.csv": "k\na\n", "lake/t2/b.csv": "k\nb\n"})
    save({"moved/c.csv": "k\nc\n", "links/d.csv": "k\nd\n"})
    Path("partition").symlink_to("lake/t/d=1")
    Path("links/a.csv").symlink_to("../lake/t/d=1/h=2/a.csv")
    Path("lake/t/d=2").symlink_to("../../moved")
    for folder, patterns in {
        ".": [
            "lake",
            "lake/t/d=1",
            "lake/t/**/*.csv",
            "partition/h=2",
            "links",
            "lake/t/d=2/c.csv",
        ],
        "lake/t/d=1/h=2": [".", "a.csv", "*.csv"],
    }.items():
        monkeypatch.chdir(tmp_path / folder)
        for pattern in patterns:
            with pytest.raises(UsageError, match=f"lake/t is an? {kind} table"):
                expand_paths([pattern])
    assert expand_paths(["../../../t2", "-"]) == ["../../../t2/b.csv", "-"]


@pytest.mark.parametrize("name", ["images.metadata.jsonl", "report.pdf.metadata.json"])
def test_other_metadata_beside_a_folder_does_not_make_it_a_table(name):
    save({f"p/metadata/{name}": "{}", "p/logs/a.csv": "k\na\n"})
    assert expand_paths(["p/logs"]) == ["p/logs/a.csv"]


NESTED = [
    {"tags": ["a", "a"], "records": [{"user": "x"}, {"user": "y"}], "after": '{"user": "p"}'},
    {"tags": [], "records": [{"user": "z"}], "after": None},
]
_USERS = {"type": "record", "name": "Use", "fields": [{"name": "user", "type": "string"}]}


@pytest.mark.parametrize(
    "content",
    [
        "".join(json.dumps(record) + "\n" for record in NESTED),
        parquet(pa.Table.from_pylist(NESTED)),
        avro(
            NESTED,
            tags={"type": "array", "items": "string"},
            records={"type": "array", "items": _USERS},
            after=["null", "string"],
        ),
        'tags,records,after\n"[""a"",""a""]","[{""user"":""x""},{""user"":""y""}]",'
        '"{""user"": ""p""}"\n[],"[{""user"":""z""}]",\n',
    ],
    ids=["jsonl", "parquet", "avro", "csv"],
)
def test_paths_lead_into_lists_and_into_json_text(read, content):
    batches = read(content, "tags[]", "records[].user", "after.user")
    expected = [[["a", "a"], MISSING], [["x", "y"], ["z"]], ["p", MISSING]]
    assert [keys_of(batches, field) for field in range(3)] == expected
    with pytest.raises(UsageError, match=r"Did you mean 'after\.user'"):
        read(content, "after.usr")


def test_threads_change_no_batch_warning_or_error(monkeypatch, caplog):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 2000)
    rows = b'25/01/2024,a\n01/02/2024,"b\nc"\n' * 200
    table = (
        b"t,k\n" + rows + b"bad\n" + rows[:2900] + b"soon,\xe9\n" + rows + b"k,t\nz,01/03/2024\n"
    )
    objects = b'{"t": 1700000000, "k": "a"}\n{"k": " \\u00e9"}\n' * 400
    files = {"a": table, "b": parquet({"k": ["a"] * 99, "t": [2**31] * 99}, row_group_size=9)}
    paths = save(files | {"c": gzip.compress(objects)[:-9]})

    def outcome(threads):
        caplog.clear()
        batches, selection = [], Selection(("k",), time_field="t")
        with pytest.raises(RunError, match="cut short"):
            batches.extend(read_files(paths, selection, FileFormat(), threads=threads))
        return batches, caplog.messages

    before, (batches, warnings) = set(threading.enumerate()), outcome(1)
    assert len(batches) > 10
    assert len(warnings) > 4
    assert outcome(2) == outcome(5) == (batches, warnings)
    assert set(threading.enumerate()) <= before


def test_work_is_done_ahead_on_all_threads_and_no_further_than_there_is_room():
    taken, meeting, full = [], threading.Barrier(3, timeout=30), threading.Event()

    def items():
        for number in range(1000):
            taken.append(number)
            if number == 4:
                full.set()
            yield number

    def work(number):
        if number < 3:
            meeting.wait()
        return number

    results = map_ahead(work, items(), 3)
    assert next(results) == 0
    assert full.wait(30)
    results.close()
    assert taken == [0, 1, 2, 3, 4]


def test_all_files_that_lack_a_column_are_counted_and_the_largest_named(caplog):
    small = {f"error{n}.log": "n\n1\n" for n in range(7)}
    paths = save({**small, "pod.log": "n\n" + "1\n" * 2000, "good.csv": "k\na\n"})
    together(paths, "k")
    first, others = caplog.messages
    assert first.startswith("error0.log has no column 'k'")
    assert others.startswith("7 more files have no column 'k': pod.log, error1.log")
    assert others.endswith("2,006.")


def test_files_that_are_read_apart_are_each_named_if_they_lack_a_column(caplog):
    warnings = InputWarnings()
    for path in save({"a.csv": "n\n1\n", "b.csv": "n\n1\n"}):
        list(read_file(path, Selection(("k",)), FileFormat(), warnings=warnings))
    assert [each.split()[0] for each in caplog.messages] == ["a.csv", "b.csv"]
