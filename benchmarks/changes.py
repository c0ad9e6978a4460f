"""What one window of 1,000 series costs the detector, in CPU time.

    python -m benchmarks.changes

The peer is decoding the same rows from JSON.
"""

import tempfile
import time

import msgspec

from beam_moments.pipelines.alerting.alerts import open_alerts
from beam_moments.pipelines.alerting.journal import Journal
from beam_moments.transforms.changes.change import Series
from beam_moments.transforms.changes.detector import Detector
from beam_moments.transforms.rows.row import Row
from tests.transforms.changes.traffic import MINUTE, accounts, row

SERIES, WINDOWS = 1000, 10
# Long enough to fill every rhythm.
LENGTH, PAST = 5 * MINUTE, 4 * 7 * 288


def window(at: int) -> list[Row]:
    one = row(at, accounts(at), LENGTH)
    return [msgspec.structs.replace(one, source=f"topic-{n}") for n in range(SERIES)]


def main() -> None:
    taught, detector = Detector(), Detector()
    for at in range(PAST):
        taught.add(row(at, accounts(at), LENGTH))
    parts = {name: part for name, part in (next(taught.unsaved())[1] or {}).items() if part}
    print(f"state of a series: {sum(map(len, parts.values())) / 1000:.0f} kB")
    windows = [window(PAST + at) for at in range(WINDOWS)]
    for each in windows[0]:
        tracker = detector.restore(Series.of(each), parts)
        for rhythm in tracker.usual.rhythms:
            rhythm.touched.update(rhythm.pages)

    def report(name: str, began: float, times: int = WINDOWS) -> None:
        print(f"{name}: {(time.process_time() - began) / times:.3f} s")

    lines, began = [each.to_json() for rows in windows for each in rows], time.process_time()
    for line in lines:
        msgspec.json.decode(line, type=Row)
    report("decoding a window", began)
    began = time.process_time()
    for each in (each for rows in windows for each in rows):
        detector.add(each)
    report("judging a window", began)
    windows = [window(PAST + WINDOWS + at) for at in range(WINDOWS)]
    with tempfile.TemporaryDirectory() as folder:
        journal = Journal(folder)
        journal.save(detector, [], [], [])
        journal.close()
        began = time.process_time()
        with open_alerts(state=folder) as alerts:
            report("restarting", began, 1)
            began = time.process_time()
            for rows in windows:
                alerts.add(rows)
            report("judging a window and saving it, with its rows", began)


if __name__ == "__main__":
    main()
