"""A scan that stops beyond --to, on Prism and Flink."""

import pytest

from tests import cli
from tests.exact_rows import by_window, reported
from tests.integration.servers.fetching import prism_binary
from tests.pipelines.runners.direct.test_topics import iso
from tests.topics import MINUTE, YESTERDAY


@pytest.mark.parametrize("runner", ["prism", "flink"])
def test_a_scan_stops_early_with_whole_rows(broker, request, runner):
    topic, end = broker.topic(2), YESTERDAY + 2 * MINUTE
    timed = [(YESTERDAY + 10 * n - 4000 * (n % 7 == 0), f"k{n % 11}") for n in range(200_000)]
    records = ({"timestamp": t, "key": k, "partition": n % 2} for n, (t, k) in enumerate(timed))
    broker.send(topic, records)
    beam_args = ["--", f"--prism_location={prism_binary()}"]
    if runner == "flink":
        beam_args = request.getfixturevalue("flink").beam_args()
    options = ["--json", "--window", "1m", "--to", iso(end), "--max-disorder", "5s"]
    done = cli.run("scan", topic, "-b", broker.brokers, *options, "--runner", runner, *beam_args)
    rows = cli.rows_of(done.stdout)
    assert reported(rows) == by_window([each for each in timed if each[0] < end], MINUTE)
    assert not any(row["partial"] for row in rows)
    assert "offsets beyond --max-disorder were not read" in done.stderr
