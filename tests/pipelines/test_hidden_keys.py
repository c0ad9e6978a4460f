"""With --top 0, an e-mail address that is the hot key is nowhere in what a command prints."""

import json

import pytest

from tests.cli import run
from tests.pipelines.in_process import command
from tests.topics import MINUTE, YESTERDAY

ADDRESS = "jane.doe@example.com"
# From the twelfth minute on, the address has half of the records.
RECORDS = [
    (YESTERDAY + minute * MINUTE, ADDRESS if minute >= 12 and n % 2 else f"u{n}")
    for minute in range(20)
    for n in range(300)
]
WINDOWS = "--field", "user", "--time-field", "time", "--window", "1m"


def hidden(capfd, *arguments, status=0):
    """Returns what is printed with --top 0, which alone must keep the address out."""
    shown, kept = (command(capfd, *arguments, *top, status=status) for top in ([], ["--top", 0]))
    assert "jane" in shown.stdout + shown.stderr
    text = kept.stdout + kept.stderr
    assert "jane" not in text
    return text


@pytest.fixture(params=[[], ["--json"]], ids=["table", "json"])
def form(request):
    return request.param


def test_files_and_stored_rows(tmp_path, capfd, form):
    events, rows, early = (tmp_path / name for name in ("e.csv", "rows.jsonl", "early.jsonl"))
    events.write_text("time,user\n" + "".join(f"{time},{user}\n" for time, user in RECORDS))
    command(capfd, "scan", events, *WINDOWS, "--keep-sketches", "-o", rows)
    early.write_text(rows.read_text().splitlines()[0])
    hidden(capfd, "scan", events, *WINDOWS, *form)
    hidden(capfd, "survey", events, "--fields", *form)
    hidden(capfd, "rollup", rows, *form)
    hidden(capfd, "compare", early, rows, *form)
    assert "one key is 50%" in hidden(capfd, "changes", rows, *form)


def test_topics(kafka, capfd, form):
    topic = kafka.topic()
    records = [{"key": user, "timestamp": time, "value": "{}"} for time, user in RECORDS[3600:]]
    kafka.send(topic, ({**each, "partition": n % 4} for n, each in enumerate(records)))
    source = topic, "-b", kafka.brokers, "--from", "earliest", *form
    hidden(capfd, "scan", *source)
    hidden(capfd, "watch", *source, "--to", "latest")
    hidden(capfd, "survey", *source, "--fields")
    text = hidden(capfd, "survey", *source)
    assert "one key is 50%" in text
    assert "one key is in" in text


@pytest.mark.parametrize(
    ("line", "flags"),
    [
        (f" {ADDRESS},1,2024-01-01", []),
        (f"{ADDRESS}e\u0301,1,2024-01-01", []),
        (f"1,{ADDRESS},2024-01-01", ["--weight", "n"]),
        (f"1,1,{ADDRESS}", ["--time-field", "time", "--window", "1h"]),
        (f"1,{ADDRESS},2024-01-01", ["--where", "n>0"]),
        (f"{ADDRESS},1,2024-01-01", ["--where", f"user!={ADDRESS.upper()}"]),
        (f"user,n,{ADDRESS}", []),
    ],
)
def test_warnings_about_records_stay_but_quote_nothing(tmp_path, capfd, line, flags):
    (path := tmp_path / "e.csv").write_text(f"user,n,time\na,1,2024-01-01\n{line}\n")
    shown, kept = (
        command(capfd, "scan", path, "--field", "user", *flags, "--top", top) for top in (1, 0)
    )
    assert "jane" in shown.stderr
    assert "jane" not in kept.stdout + kept.stderr
    assert "(hidden)" in kept.stderr


def test_workers_quote_nothing_either(kafka):
    topic = kafka.topic()
    values = [json.dumps({"n": n}) for n in (1, ADDRESS)]
    kafka.send(topic, ({"key": "k", "value": v, "partition": p} for v in values for p in range(4)))
    flags = "--weight", "n", "--workers", 2, "--top", 0
    said = run("scan", topic, "-b", kafka.brokers, *flags).stderr
    assert "the weight (hidden) in 'n'" in said
    assert "jane" not in said
