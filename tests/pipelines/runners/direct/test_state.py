from pathlib import Path

from beam_moments.pipelines.jobs.from_options import make_job, make_topics, state_fingerprint
from beam_moments.pipelines.runners.direct.state import StateFolder
from beam_moments.pipelines.settings.options import Options
from tests.cli import rows_of
from tests.exact_rows import moments, values
from tests.topics import T

# What version 1 saved for these options, with T in partition 1 at 2020-01-01T00:00:30Z.
VERSION_1 = Path(__file__).with_name("state-version-1.hex")
OPTIONS = Options(
    sources=("orders",), brokers="localhost:1", window=60_000, by="@partition", estimator=("hll",)
)


def test_state_of_the_first_version_still_opens_whole(tmp_path):
    (tmp_path / "state.bin").write_bytes(bytes.fromhex(VERSION_1.read_text()))
    job = make_job(OPTIONS, topics=True, live=True)
    folder = StateFolder(tmp_path, state_fingerprint(OPTIONS, job, make_topics(OPTIONS, live=True)))
    saved = folder.load()["orders"]
    folder.close()

    assert [(cursor.key, cursor.offset) for cursor in saved.progress.cursors] == [
        (("orders", number), 6 * (number == 1)) for number in range(4)
    ]
    ((end, summary),) = saved.windows.items()
    (row,) = rows_of(job.row_builder.rows(end, summary)[0].to_json())
    assert (row["group"], row["window_start"]) == ("1", "2020-01-01T00:00:00Z")
    assert values(row) == moments(T)
    assert row["estimates"]["hll"]["value"] == 3
