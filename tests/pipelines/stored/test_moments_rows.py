"""The commands that read rows, on what Beam pipelines write with Beam's own sinks."""

import gzip
import json
import os
import re
import shutil
import subprocess
import sys
import threading
import time
from collections import Counter
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.transforms.window import FixedWindows, GlobalWindows, Sessions, SlidingWindows

from beam_moments.pipelines.dashboard.board import Board
from beam_moments.pipelines.dashboard.following import follow_files, follow_topic
from beam_moments.pipelines.dashboard.page import view
from beam_moments.pipelines.settings.kafka_client import KafkaAccess
from beam_moments.pipelines.stored.reading import file_rows
from beam_moments.transforms import KmvFn, StableFn
from beam_moments.transforms.errors import RunError
from tests.cli import Running, wait_until
from tests.exact_rows import by_window, millis, moments, reported, values
from tests.pipelines.dashboard.sample_rows import fetch
from tests.pipelines.dashboard.test_following import following
from tests.pipelines.in_process import command
from tests.pipelines.stored.beam_jobs import MINUTES, START, VISITS, panes, timed, write
from tests.transforms.engines import batch_pipeline

TIMED_USERS = [(each["time"] * 1000, each["user"]) for each in VISITS if "user" in each]
USERS = [user for _, user in TIMED_USERS]
SESSION_TIMES = [0, 100, 101, 200, 202, 300, 303, 400, 404]
SCAN = "scan", "visits.jsonl", "--field", "user", "--time-field", "time"
LEFTOVER = "beam-temp-rows-" + "0a" * 16


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder, minutes = tmp_path_factory.mktemp("jobs"), FixedWindows(60)
    (folder / "visits.jsonl").write_text("".join(json.dumps(each) + "\n" for each in VISITS))
    with batch_pipeline() as pipeline:
        visits = timed(pipeline)
        write(visits, folder / "parquet/rows", minutes)
        write(visits, folder / "text/rows", minutes, suffix=".jsonl", shards=1)
        write(visits, folder / "gzip/rows", minutes, suffix=".jsonl.gz", shards=30)
        write(visits, folder / "xz/rows", minutes, suffix=".xz")
        write(visits, folder / "deflate/rows", minutes, suffix=".deflate")
        write(visits, folder / "countries/rows", minutes, by="country")
        write(visits, folder / "global/rows", GlobalWindows())
        write(visits, folder / "sliding/rows", SlidingWindows(60, 30))
        write(visits, folder / "bare/rows", minutes, keep_sketches=False)
        write(visits, folder / "sampled/rows", minutes, sample=32, heavy=32, confidence=0.5)
        estimators = {"half": StableFn(p=0.5), "users": KmvFn(k=16)}
        write(visits, folder / "estimators/rows", minutes, estimators=estimators)
        write(visits, folder / "estimators-text/rows", minutes, suffix="", estimators=estimators)
        write(timed(pipeline, VISITS[:1000]), folder / "early/rows", minutes, suffix=".jsonl")
        apart = [{"user": f"u{at % 2}", "time": START + at} for at in SESSION_TIMES]
        write(timed(pipeline, apart), folder / "sessions/rows", Sessions(30))
    return folder


@pytest.fixture
def run(written, capfd, monkeypatch):
    monkeypatch.chdir(written)
    return lambda *arguments, **options: command(capfd, *arguments, **options)


@pytest.fixture
def copied(written, tmp_path):
    """A folder of three Parquet shards that a test may change."""
    return Path(shutil.copytree(written / "parquet", tmp_path / "out"))


def saved(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


def shown(board):
    windows = [window for history in board.histories() for window in history.windows.values()]
    return [json.loads(entry.json) for window in windows for entry in window.values()]


def but_source(found):
    return [{k: v for k, v in each.items() if k not in ("source", "text")} for each in found]


@pytest.mark.parametrize("source", ["parquet", "parquet/rows", "parquet/*.parquet", "text", "gzip"])
def test_the_shards_of_a_folder_prefix_or_glob_roll_up_as_one_source(run, source):
    done = run("rollup", source, "--window", "6m", "--json")
    assert reported(done.rows) == by_window(TIMED_USERS, 360_000)
    assert {(row["source"], row["confidence"], row["partial"]) for row in done.rows} == {
        (source, 0.95, False)
    }
    assert done.stderr == "rows: 24 read, 0 repeated, 4 written\n"


def test_shards_that_the_shell_names_one_by_one_are_one_source(run):
    [row] = run("rollup", *Path("parquet").iterdir(), "--json").rows
    assert (row["source"], values(row)) == ("parquet/rows-*.parquet", moments(USERS))


def test_two_folders_are_two_sources(run):
    rows = run("rollup", "parquet", "text", "--json").rows
    assert {row["source"]: values(row) for row in rows} == dict.fromkeys(
        ("parquet", "text"), moments(USERS)
    )


def test_rolled_up_groups_equal_a_scan_and_roll_up_again(run, tmp_path):
    options = "--window", "6m", "--confidence", 0.9, "--json"
    scanned = run(*SCAN, "--by", "country", *options).rows
    assert but_source(run("rollup", "countries", *options).rows) == but_source(scanned)
    run("rollup", "countries", "--window", "3m", "--keep-sketches", "-o", tmp_path / "3m.jsonl")
    assert but_source(run("rollup", tmp_path / "3m.jsonl", *options).rows) == but_source(scanned)


def test_groups_slide_as_in_a_scan_unless_their_windows_do_not_fit(run):
    options = "--window", "5m", "--every", "2m", "--json"
    scanned = run(*SCAN, "--by", "country", *options).rows
    assert but_source(run("rollup", "countries", *options).rows) == but_source(scanned)
    done = run("rollup", "countries", "--window", "5m", "--every", "30s", status=1)
    assert "FixedWindows that divide both --window and --every" in done.stderr


def test_estimated_rows_roll_up_at_the_confidence_asked_for(run):
    [row] = run("rollup", "sampled", "--confidence", 0.999, "--json").rows
    distinct = row["estimates"]["f0"]
    assert (row["confidence"], distinct["exact"]) == (0.999, False)
    assert distinct["lower"] <= len(set(USERS)) <= distinct["upper"]


def test_compare_gives_the_exact_overlap_of_two_jobs(run):
    a, b = Counter(each["user"] for each in VISITS[:1000] if "user" in each), Counter(USERS)
    [found] = run("compare", "early", "parquet", "--json").rows
    assert {name: each["value"] for name, each in found["estimates"].items()} == {
        "shared": len(a),
        "new": len(b) - len(a),
        "lost": 0,
        "jaccard": pytest.approx(len(a) / len(b)),
        "join_size": sum(a[user] * b[user] for user in a),
    }


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("bare", ("--window", "1m")),
        ("gzip", ("--window", "1m")),
        ("estimators", ("--window", "1m")),
        ("countries", ("--window", "1m", "--by", "country")),
        ("sliding", ("--window", "1m", "--every", "30s")),
    ],
)
def test_changes_are_those_of_a_scan(run, tmp_path, source, options):
    run(*SCAN, *options, "-o", tmp_path / "rows.jsonl")
    expected = run("changes", tmp_path / "rows.jsonl", "--json").rows
    assert "bot" in [change["key"] for change in expected]
    assert but_source(run("changes", source, "--json").rows) == but_source(expected)


@pytest.mark.parametrize("source", ["estimators", "estimators-text"])
def test_estimators_are_shown_and_a_rollup_says_that_it_leaves_them_out(run, source):
    with following(follow_files, [source]) as (board, _):
        rows = wait_until(lambda: shown(board))
    for row in rows:
        start, estimates = millis(row["window_start"]), row["estimates"]
        counts = Counter(user for at, user in TIMED_USERS if 0 <= at - start < 60_000)
        assert estimates["half"]["value"] == pytest.approx(sum(c**0.5 for c in counts.values()))
        assert estimates["users"]["lower"] < estimates["users"]["upper"]
        assert (estimates["users"]["exact"], estimates["f0"]["exact"]) == (False, True)
    done = run("rollup", source, "--json")
    assert "half" not in done.rows[0]["estimates"]
    assert re.search("left out.*half, users", done.stderr)


def test_the_global_window_and_sessions_merge_into_one_row(run):
    assert [values(row) for row in run("rollup", "global", "--json").rows] == [moments(USERS)]
    [row] = run("rollup", "sessions", "--json").rows
    assert values(row) == moments(at % 2 for at in SESSION_TIMES)


@pytest.mark.parametrize(
    ("arguments", "status", "reason"),
    [
        ("rollup bare", 1, "no sketch.*keep_sketches=True"),
        ("compare parquet bare", 1, "no sketch.*keep_sketches=True"),
        ("rollup sliding", 1, "count twice.*FixedWindows"),
        ("rollup sessions --window 2m", 1, "cannot be split. Leave out --window"),
        ("rollup global --window 1h", 1, "no window.*Leave out --window"),
        ("changes global", 2, "no windows.*WindowInto"),
        ("changes sessions", 1, "as sessions do.*FixedWindows"),
        ("compare parquet sampled", 1, "different settings"),
        ("changes visits.jsonl", 1, "line 1: not a row.*to_dict"),
        ("changes xz", 1, "xz and deflate are not read"),
        ("changes deflate", 1, "xz and deflate are not read"),
        ("dashboard parquet -", 2, "files of rows, or -"),
    ],
)
def test_rows_that_cannot_answer_get_one_line_with_the_remedy(run, arguments, status, reason):
    done = run(*arguments.split(), status=status)
    [line] = done.stderr.splitlines()
    assert re.search(reason, line)
    assert not done.stdout


def test_leftovers_of_a_sink_are_not_read(run, copied):
    (copied / "_SUCCESS").touch()
    (copied / LEFTOVER).mkdir()
    (copied / LEFTOVER / "half.rows.parquet").write_bytes(b"PAR1")
    for arguments in ([copied], [f"{copied}/**"], copied.iterdir()):
        assert [values(r) for r in run("rollup", *arguments, "--json").rows] == [moments(USERS)]
    for shard in copied.glob("rows-*"):
        shard.unlink()
    assert "Has the job finished?" in run("rollup", copied, status=2).stderr


def test_a_missing_shard_is_warned_of(run, copied):
    (copied / "rows-00001-of-00003.parquet").unlink()
    assert "only 2 of the 3 shards" in run("rollup", copied).stderr


def more_rows_declared(data):
    """The footer's count of rows is the field just before its list of row groups."""
    count = pq.ParquetFile(pa.BufferReader(data)).metadata.num_rows
    before, _, after = data.partition(bytes([0x16, 2 * count, 0x19]))
    return before + bytes([0x16, 2 * count + 2, 0x19]) + after


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-100], lambda _: b"", more_rows_declared], ids=range(3)
)
def test_a_damaged_shard_is_named(run, copied, damage):
    shard = copied / "rows-00001-of-00003.parquet"
    shard.write_bytes(damage(shard.read_bytes()))
    [line] = run("rollup", copied, status=1).stderr.splitlines()
    assert re.search(f"{shard} as Parquet.*write it again", line)


def test_parquet_of_records_is_refused(run, tmp_path):
    pq.write_table(pa.Table.from_pylist(VISITS), tmp_path / "visits.parquet")
    done = run("changes", tmp_path / "visits.parquet", status=1)
    assert re.search("visits.parquet, row 1: not a row.*scan", done.stderr)


def test_compressed_parquet_is_read(run, copied):
    for shard in copied.iterdir():
        shard.write_bytes(gzip.compress(shard.read_bytes()))
    assert [values(row) for row in run("rollup", copied, "--json").rows] == [moments(USERS)]


@pytest.mark.parametrize("order", [list, reversed])
def test_the_fullest_accumulating_pane_counts_in_any_order(run, tmp_path, order):
    path = saved(tmp_path / "panes", order(panes("ACCUMULATING", "aaabbc", "a", "d")))
    done = run("rollup", path, "--json")
    assert [values(row) for row in done.rows] == [moments("aaabbcad")]
    assert "3 read, 2 repeated" in done.stderr
    assert done.stderr.count("warning") == 1
    with following(follow_files, [str(path)]) as (board, _):
        assert list(map(values, wait_until(lambda: shown(board)))) == [moments("aaabbcad")]


@pytest.mark.parametrize(("on_time", "late"), [("aaabbc", "a"), ("a", "a")])
def test_panes_that_may_be_discarding_are_warned_of_also_on_the_page(run, tmp_path, on_time, late):
    path = saved(tmp_path / "panes", panes("DISCARDING", on_time, late))
    for name in ("rollup", "changes"):
        assert re.search("too low for discarding.*ACCUMULATING", run(name, path).stderr)
    with following(follow_files, [str(path)]) as (board, _):
        [notice] = wait_until(lambda: view.pulse(board)["notices"], 30)
    assert "too low for discarding" in notice


@pytest.mark.parametrize("first", ["aaa", "aabc"])
def test_panes_that_cannot_be_accumulating_give_no_total(run, tmp_path, first):
    lines = panes("DISCARDING", first) + panes("DISCARDING", "wxyz")
    done = run("rollup", saved(tmp_path / "panes", lines), status=1)
    assert re.search("line 1 and .*line 2, and neither.*ACCUMULATING", done.stderr)


def test_a_pane_of_a_window_that_is_still_open_is_partial(run, tmp_path):
    early = json.loads(panes("ACCUMULATING", "abc")[0]) | {"window_end": "2999-01-01T00:00:00Z"}
    [row] = run("rollup", saved(tmp_path / "panes", [json.dumps(early)]), "--json").rows
    assert row["partial"]


def test_a_topic_is_the_source_of_its_rows(run, kafka):
    topic = kafka.topic()
    lines = next(Path("text").iterdir()).read_text().splitlines()
    kafka.send(topic, ({"value": line, "partition": at % 4} for at, line in enumerate(lines)))
    [row] = run("rollup", topic, "-b", kafka.brokers, "--json").rows
    assert (row["source"], values(row)) == (topic, moments(USERS))
    with following(follow_topic, topic, KafkaAccess(brokers=kafka.brokers)) as (board, _):
        wait_until(lambda: len(shown(board)) == MINUTES, 30)
    assert {row["source"] for row in shown(board)} == {topic}


def test_the_dashboard_serves_the_rows_and_changes_of_a_scan(run):
    scanned = run(*SCAN, "--window", "1m", "--json").rows
    with Running("dashboard", "parquet", "--port", 0) as dashboard:
        url = dashboard.wait_for(lambda: re.search(r"http://\S+", dashboard.stderr))[0]
        rows = dashboard.wait_for(lambda: json.loads(fetch(url + "rows")[1]))
        changes = json.loads(fetch(url + "changes")[1])
        dashboard.stop()
    assert rows == [row | {"source": "parquet", "confidence": 0} for row in scanned]
    assert changes == run("changes", "parquet", "--json").rows


def test_the_dashboard_judges_a_long_file_in_order_of_time(run, tmp_path):
    lines = sorted(next(Path("text").iterdir()).read_text().splitlines(), reverse=True)
    path = saved(tmp_path / "rows.jsonl", (line + " " * 200_000 for line in lines))
    with following(follow_files, [str(path)]) as (board, _):
        wait_until(lambda: len(shown(board)) == MINUTES, 30)
    assert "bot" in [change.key for change in board.alerts.changes()]


def test_the_dashboard_follows_a_folder_through_a_new_shard_and_a_second_run(
    written, copied, monkeypatch
):
    last, opened = copied / "rows-00002-of-00003.parquet", []
    data = last.read_bytes()
    last.unlink()
    monkeypatch.setattr(
        "beam_moments.pipelines.dashboard.following.file_rows",
        lambda path, source: opened.append(path) or file_rows(path, source),
    )
    with following(follow_files, [str(copied)]) as (board, _):
        assert len(wait_until(lambda: shown(board), 30)) < MINUTES
        last.write_bytes(data[:100])
        wait_until(lambda: opened.count(str(last)) > 1, 30)
        last.write_bytes(data)
        wait_until(lambda: reported(shown(board)) == by_window(TIMED_USERS, 60_000), 30)
        for shard in copied.iterdir():
            shard.unlink()
        shutil.copytree(written / "early", copied, dirs_exist_ok=True)
        wait_until(lambda: shown(board)[4]["records"] == 1000 - 4 * 201, 30)
    assert board.warning is None


def test_a_shard_that_stays_damaged_ends_the_dashboard(copied):
    (copied / "cut.parquet").write_bytes(b"PAR1")
    os.utime(copied / "cut.parquet", (time.time() - 60,) * 2)
    deadline = threading.Timer(30, (stop := threading.Event()).set)
    deadline.start()
    with pytest.raises(RunError, match=r"cut\.parquet as Parquet"):
        follow_files(Board(), [str(copied)], stop)
    deadline.cancel()


def test_reading_moments_rows_does_not_load_beam(written):
    program = """
import sys
from beam_moments.pipelines.commands import changes, compare, dashboard, rollup
from beam_moments.pipelines.settings.options import Options
for command in (changes, compare, rollup):
    command.run(Options(sources=("parquet", "text")))
assert "apache_beam" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], cwd=written, check=True, timeout=240)
