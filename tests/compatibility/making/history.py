"""A history.sqlite that the release has thinned, and the rows that the release itself serves."""

import json
from contextlib import closing

from beam_moments.transforms.rows.row import to_millis
from tests.compatibility import history_inputs as given
from tests.compatibility.making.runs import packed_files


def make():
    # The first release has no such module.
    from beam_moments.pipelines.stored.history import History, Series

    with closing(History("history", whole_windows=given.WHOLE)) as history:
        for minute in given.MINUTES:
            rows = given.window(minute)
            start = to_millis(rows[0].window_start)
            history.add(rows, [(Series.of(row), start) for row in rows if minute == given.NOTABLE])
        history.add([given.row(minute, "young", None) for minute in given.YOUNG])
        kept = {
            source: [
                (given.minute_of(row), row.group)
                for row in history.rows(source, "user", given.MINUTE, 0, 2**50, 10**6)
            ]
            for source in (*given.GROUPS, "young")
        }
    return {"files": packed_files("history"), "kept": {k: json.dumps(v) for k, v in kept.items()}}
