import json
import re
import shlex
import time
from datetime import UTC, datetime

import duckdb
import numpy as np
import pytest

from beam_moments.pipelines.explain.reading import sampler
from benchmarks.causes import planted, traffic
from benchmarks.causes.traffic import MINUTE, Traffic, named
from tests.exact_rows import millis
from tests.pipelines.in_process import command

START = millis("2025-03-21T10:00:00Z")
CHANGE, END = START + 20 * MINUTE, START + 40 * MINUTE
AT = "--time-field", "t", "--from", "2025-03-21 10:20"


def steady(size=12_000, start=START):
    times, fields = traffic.steady(np.random.default_rng(0), size, END - START, CHANGE - START)
    return Traffic(start + times, fields, start, start + CHANGE - START, start + END - START)


def adding(base, share=2, **fixed):
    return planted.added(base, np.random.default_rng(1), share, fixed)


@pytest.fixture(scope="module")
def tripled(tmp_path_factory):
    changed = adding(steady(), country="c2", version="5.3.0")
    return changed.write(tmp_path_factory.mktemp("explain") / "events.jsonl")


def explained(capfd, *arguments):
    [found] = command(capfd, "explain", *arguments, "--json").rows
    return found


def scanned(capfd, path, found, cause, side=""):
    """The number of records that scan counts for a cause, and the number that explain said."""
    span = found[f"{side}from"], found[f"{side}to"]
    where = [f"--where={each}" for each in cause["where"]]
    arguments = "--field=t", "--time-field=t", "--from", span[0], "--to", span[1], "--json"
    rows = command(capfd, "scan", path, *where, *arguments).rows
    said = cause[f"{side}rate"] * (millis(span[1]) - millis(span[0])) / 1000
    return sum(row["records"] for row in rows), pytest.approx(said, abs=1e-6)


def test_the_object_has_the_rates_that_duckdb_counts(capfd, tripled):
    found = explained(capfd, tripled, *AT, "--to", "10:40")
    counts = duckdb.sql(
        f"SELECT count(*), count(*) FILTER (country = 'c2' AND version = '5.3.0') "
        f"FROM '{tripled}' GROUP BY t >= {CHANGE} ORDER BY min(t)"
    )
    (usual, own_usual), (now, own) = counts.fetchall()
    [cause] = found.pop("causes")
    assert found == {
        "schema": 1,
        "source": str(tripled),
        "from": "2025-03-21T10:20:00Z",
        "to": "2025-03-21T10:40:00Z",
        "usual_from": "2025-03-21T10:00:00Z",
        "usual_to": "2025-03-21T10:20:00Z",
        "step": False,
        "rate": now / 1200,
        "usual_rate": usual / 1200,
        "sampled": False,
    }
    assert cause["where"] == ["country=c2", "version=5.3.0"]
    assert (cause["rate"], cause["usual_rate"]) == (own / 1200, own_usual / 1200)
    assert cause["share"] == pytest.approx(min((own - own_usual) / (now - usual), 1))
    assert cause["text"].startswith("country=c2 and version=5.3.0 rose from")
    lines = tripled.read_text().splitlines()
    assert len(cause["examples"]) == 3
    for place in cause["examples"]:
        record = json.loads(lines[int(place.rpartition("line ")[2]) - 1])
        assert (record["country"], record["version"], record["t"] >= CHANGE) == (
            "c2",
            "5.3.0",
            True,
        )


AWKWARD = ["a b", " lead", "", "=x", "~x", "'quoted'", "tab\there", "é\u202e", "a.*(b", "\x1b[2J"]


@pytest.mark.parametrize("value", AWKWARD)
def test_a_cause_from_the_table_pasted_into_scan_counts_its_records(capfd, tmp_path, value):
    changed = adding(steady(2000), user=value)
    path = changed.write(tmp_path / "events.jsonl")
    printed = command(capfd, "explain", path, *AT).stdout
    assert printed.replace("\n", "").isprintable()
    line = printed.splitlines()[printed.splitlines().index("") + 2]
    pasted = shlex.split(line)[3]
    rows = command(capfd, "scan", path, "--field=t", f"--where={pasted}", "--json").rows
    assert rows[0]["records"] == (changed.fields["user"] == value).sum()


@pytest.mark.parametrize("plant", planted.PLANTED)
def test_each_cause_counts_in_scan_what_explain_said_also_from_a_sample(
    capfd, tmp_path, monkeypatch, plant
):
    monkeypatch.setattr(sampler, "MOST_RECORDS", 2500)
    changed, truth = plant(steady(), np.random.default_rng(3))
    path = changed.write(tmp_path / "events.jsonl")
    found = explained(capfd, path, *AT, "--to", "10:40")
    assert found["sampled"]
    assert sorted(sorted(cause["where"]) for cause in found["causes"]) == sorted(truth)
    for cause in found["causes"]:
        for side in ("", "usual_"):
            counted, said = scanned(capfd, path, found, cause, side)
            assert counted == said


@pytest.mark.parametrize(
    ("asked", "headline"),
    [
        (AT[:2], r"rose from [45]\.\d+ to 1[45]\S* records a second at 2025-03-21 10:20\."),
        (
            (*AT, "--to=10:40"),
            r"averaged 1[45]\S* records a second from 2025-03-21 10:20 to 2025-03-21 10:40, "
            r"against [45]\.\d+ in the usual span\.",
        ),
    ],
)
def test_the_table_says_what_rose_and_dates_only_a_step_it_found(capfd, tripled, asked, headline):
    printed = command(capfd, "explain", tripled, *asked).stdout
    assert re.search(headline, " ".join(printed.split()))
    assert re.search(r"of the rise +usually +now +where +for example", printed)
    assert re.search(r"% +\S+/s +\S+/s +country=c2  version=5\.3\.0 +line \d+", printed)


def test_it_says_so_when_all_values_rose_alike(capfd, tmp_path):
    path = adding(steady()).write(tmp_path / "events.jsonl")
    assert "Nothing explains it" in command(capfd, "explain", path, *AT).stdout


def test_it_says_how_much_is_left_unexplained(capfd, tmp_path):
    path = adding(adding(steady(), 1), 0.4, user="x").write(tmp_path / "events.jsonl")
    assert re.search(r"explains the other 5\d%", command(capfd, "explain", path, *AT).stdout)


def test_only_the_named_fields_are_tried(capfd, tripled):
    [cause] = explained(capfd, tripled, *AT, "--field=version", "--field=device")["causes"]
    assert cause["where"] == ["version=5.3.0"]


def test_a_filter_looks_inside_a_cause(capfd, tripled):
    [cause] = explained(capfd, tripled, *AT, "--where=country=c2")["causes"]
    assert cause["where"] == ["version=5.3.0"]


@pytest.mark.parametrize("asked", [AT, AT[:2]])
def test_a_cause_that_is_new_rose_from_zero_and_leads_to_scan(capfd, tmp_path, asked):
    changed = adding(steady(), user="x")
    path = changed.write(tmp_path / "e.jsonl")
    assert "--where, in scan" in " ".join(command(capfd, "explain", path, *asked).stdout.split())
    found = explained(capfd, path, *asked, "--where=user=x")
    assert (found["usual_rate"], found["causes"]) == (0, [])
    rate = (changed.fields["user"] == "x").sum() / 1200
    assert found["rate"] == pytest.approx(rate, rel=0.01)
    assert "All of it is new" in command(capfd, "explain", path, *asked, "--where=user=x").stdout


def test_a_weight_explains_bytes_that_rose_while_the_records_did_not(capfd, tmp_path):
    base = steady()
    is_large = base.is_after & (base.fields["country"] == "c3")
    base.fields["bytes"] = np.where(is_large, 9000, 300).astype(object)
    found = explained(capfd, base.write(tmp_path / "e.jsonl"), *AT, "--to=10:40", "--weight=bytes")
    [cause] = found["causes"]
    assert (cause["where"], cause["rate"]) == (["country=c3"], is_large.sum() * 9000 / 1200)


def test_without_from_it_finds_the_step(capfd, tripled):
    found = explained(capfd, tripled, "--time-field=t")
    assert found["from"] == "2025-03-21T10:20:00Z"
    assert abs(millis(found["to"]) - END) < 2000
    assert found["causes"][0]["where"] == ["country=c2", "version=5.3.0"]


def test_without_from_it_finds_an_incident_that_is_over(capfd, tmp_path):
    base = steady()
    base.end = CHANGE + 3 * MINUTE
    found = explained(
        capfd, adding(base, 0.5, user="x").write(tmp_path / "e.jsonl"), "--time-field=t"
    )
    assert (found["from"], found["to"]) == ("2025-03-21T10:20:00Z", "2025-03-21T10:23:00Z")
    assert found["causes"][0]["where"] == ["user=x"]


def test_without_from_it_finds_a_change_of_mix(capfd, tmp_path):
    base = steady()
    base.fields["country"][base.times >= START + 27 * MINUTE] = None
    found = explained(capfd, base.write(tmp_path / "e.jsonl"), "--time-field=t")
    assert abs(millis(found["from"]) - START - 27 * MINUTE) < 5000
    assert [(each["where"], each["share"]) for each in found["causes"]] == [(["country="], 1)]


def test_times_in_whole_minutes_give_the_same_step_and_rates(capfd, tmp_path):
    changed = adding(steady(), user="x")
    changed.times -= changed.times % MINUTE
    found = explained(capfd, changed.write(tmp_path / "e.jsonl"), "--time-field=t")
    assert (found["from"], found["to"]) == ("2025-03-21T10:20:00Z", "2025-03-21T10:40:00Z")
    assert found["rate"] == changed.is_after.sum() / 1200


def test_time_before_the_first_record_does_not_lower_the_usual_rate(capfd, tripled):
    done = command(capfd, "explain", tripled, *AT, "--usual-from=09:00", "--json")
    assert done.rows[0]["usual_rate"] == pytest.approx(5, rel=0.05)
    assert "the usual records start only at 2025-03-21 10:00" in done.stderr


def test_time_after_a_files_last_record_does_not_lower_the_rate(capfd, tripled):
    done = command(capfd, "explain", tripled, *AT, "--to=12:00", "--json")
    assert done.rows[0]["rate"] == pytest.approx(15, rel=0.05)
    assert "the records end at 2025-03-21 10:39:59" in done.stderr


def test_the_usual_span_may_come_after_the_other(capfd, tripled):
    spans = (
        "--from=2025-03-21 10:00",
        "--to=10:20",
        "--usual-from=2025-03-21 10:20",
        "--usual-to=10:40",
    )
    [cause] = explained(capfd, tripled, "--time-field=t", *spans)["causes"]
    assert cause["where"] == ["country=c2", "version=5.3.0"]
    assert cause["rate"] < cause["usual_rate"]


def test_times_are_read_and_shown_in_the_zone(capfd, tripled):
    arguments = "--time-field=t", "--timezone=Asia/Tokyo", "--from=2025-03-21 19:20", "--to=19:40"
    printed = command(capfd, "explain", tripled, *arguments).stdout
    assert "from 2025-03-21 19:20 to 2025-03-21 19:40 (Asia/Tokyo)" in printed


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--from=2025-03-22 10:20"], 1, "Its records run from 2025-03-21 10:00.* change --from"),
        (["--from=2025-03-21 10:00"], 1, "to compare with.* give a later --from"),
        ([*AT[2:], "--usual-to=2025-03-21 09:00"], 1, "no records .* change --usual-from"),
        ([*AT[2:], "--where=country=none"], 1, "no records that meet --where"),
        ([*AT[2:], "--where=country"], 2, "needs a field, an operator and a value"),
        ([*AT[2:], "--to=2025-03-21 10:00"], 2, "--from is not before --to"),
        ([*AT[2:], "--to=10:40", "--usual-to=2025-03-21 10:30"], 2, "overlaps"),
        ([*AT[2:], "--usual-from=2025-03-21 10:30"], 2, "--usual-from is not before --from"),
        (["--usual-from=2025-03-21 10:00"], 2, "add --from"),
        (["--from=earliest"], 2, "nothing to compare"),
        (["--from=25:00"], 2, "no time of day"),
    ],
)
def test_a_question_with_no_answer_gets_one_line(capfd, tripled, arguments, status, message):
    done = command(capfd, "explain", tripled, "--time-field=t", *arguments, status=status)
    assert re.fullmatch(f"error: .*{message}.*\n", done.stderr), done.stderr
    assert not done.stdout


def test_a_file_needs_its_time_field(capfd, tripled):
    assert "add --time-field" in command(capfd, "explain", tripled, status=2).stderr


def test_records_of_one_time_have_no_step(capfd, tmp_path):
    (path := tmp_path / "e.csv").write_text("t,user\n" + "2025-03-21 10:00,a\n" * 5)
    assert "all have one time" in command(capfd, "explain", path, "--time-field=t", status=1).stderr


@pytest.mark.parametrize("size", [2, 3, 10])
def test_a_handful_of_records_explains_nothing(capfd, tmp_path, size):
    lines = (f"2025-03-21 10:0{minute},user-{minute}\n" for minute in range(size))
    (path := tmp_path / "e.csv").write_text("t,user\n" + "".join(lines))
    assert explained(capfd, path, "--time-field=t")["causes"] == []


@pytest.mark.parametrize("most", [1000, 100_000])
def test_a_topic_that_stopped_says_how_to_see_the_step_before(capfd, kafka, monkeypatch, most):
    monkeypatch.setattr(sampler, "MOST_RECORDS", most)
    changed = adding(steady(2000, round(time.time() * 1000) - 58 * MINUTE), 1, user="x")
    users, topic = changed.fields["user"], kafka.topic()
    order = np.argsort(changed.times)
    kafka.send(topic, ({"key": users[i], "timestamp": changed.times[i]} for i in order))
    found = explained(capfd, topic, "-b", kafka.brokers)
    assert (millis(found["from"]), found["rate"]) == (changed.times.max() + 1, 0)
    start, end = millis(found["usual_from"]), millis(found["usual_to"])
    assert found["usual_rate"] == (changed.times >= start).sum() / ((end - start) / 1000)
    printed = " ".join(command(capfd, "explain", topic, "-b", kafka.brokers).stdout.split())
    [until] = re.findall(r"add --to '(.*?)'", printed)
    [cause] = explained(capfd, topic, "-b", kafka.brokers, "--to", until)["causes"]
    assert cause["where"] == ["@key=x"]


def test_a_topic_is_explained_from_a_time_of_day_up_to_now(capfd, kafka):
    start = round(time.time() * 1000) // MINUTE * MINUTE - 40 * MINUTE
    chance = np.random.default_rng(4)
    flood = adding(steady(4000, start), user=lambda n: named("bot-{}", chance.integers(0, 9999, n)))
    users, countries = flood.fields["user"], flood.fields["country"]
    topic = kafka.topic()
    kafka.send(
        topic,
        (
            {"key": users[i], "value": json.dumps({"c": countries[i]}), "timestamp": flood.times[i]}
            for i in np.argsort(flood.times)
        ),
    )
    at = f"{datetime.fromtimestamp(flood.change / 1000, UTC):%H:%M}"
    for arguments in (["--from", at], []):
        found = explained(capfd, topic, "-b", kafka.brokers, *arguments)
        [cause] = found["causes"]
        assert cause["where"] == [r"@key~^bot-\d+$"]
        assert millis(found["from"]) == flood.change
        assert re.fullmatch(r"partition \d, offset \d+", cause["examples"][0])
