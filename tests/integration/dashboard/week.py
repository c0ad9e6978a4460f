"""A week of rows with planted incidents, written to a state folder by six runs of a board.

Minutes are counted from the week's start. The rows are kept here too, as the truth.
"""

import math
import random
from contextlib import contextmanager
from datetime import date, timedelta

from beam_moments.pipelines.alerting.alerts import open_alerts
from beam_moments.pipelines.dashboard.board import Board, Command
from beam_moments.transforms.rows.row import to_millis
from tests.integration.dashboard.screen import millis, of_absence, of_row, span_name
from tests.pipelines.dashboard.sample_rows import MINUTE, NOON, calendar_row, row

DAY = 1440
MINUTES = 7 * DAY
START = millis("2024-10-29 12:00")
NOW = START + MINUTES * MINUTE + 20_000

# No job runs. It lies in the thinned part of the history.
OUTAGE = range(5000, 5045)
RUNS = [
    *(range(2500), range(2500, OUTAGE.start), range(OUTAGE.stop, 7010), range(7010, 9500)),
    *(range(9500, MINUTES - 30), range(MINUTES - 30, MINUTES)),
]
HOT = {"acct-42": range(1501, 1531), "acct-7": range(8703, 8720), "acct-9": range(10_070, MINUTES)}
# Of payments. A restart falls within the surge.
SURGE, SILENCE = range(7001, 7100), range(9010, 9030)
# Shipments have groups. One has a hot key for a while, one pauses, and one stops.
SHIPMENTS = range(MINUTES - 2 * DAY, MINUTES)
GROUPS = {"east": 300, "north": 900, "south": 600, "west": 450}
HOT_IN_EAST, SOUTH_PAUSES, WEST_STOPS = range(7803, 7820), range(9200, 9245), MINUTES - 75
# Visits are counted by New York's days. This one has 25 hours, and a hot key.
LONG_DAY = date(2024, 11, 3)


def at(minute):
    return START + minute * MINUTE


class Week:
    def __init__(self, folder):
        self.folder, self.rows, self._random = folder, {}, random.Random(1)
        self._now = START
        self._days = [self._day(LONG_DAY + timedelta(n)) for n in range(-30, 2)]
        for minutes in RUNS[:-1]:
            with self._run(minutes):
                pass

    @contextmanager
    def last_run(self):
        """Yields the board of a run that has the last half hour from its job."""
        with self._run(RUNS[-1]) as board:
            self._now = NOW
            with board.alerts.history.database.transaction() as sql:
                query = "select source, field, start from rows join streams on id = stream"
                self.stored = set(sql.execute(query))
            yield board

    def expected(self, source, field, group, start):
        """Returns what the page should show of the window that starts then."""
        written, stored = self.rows.get((source, field, group, start)), self.stored
        if written and (source, field, start) in stored:
            return of_row(written, NOW)
        if written:
            assert start < NOW - DAY * MINUTE, "a row of the last day has been thinned away"
            reason = "thinned"
        elif start < at(SHIPMENTS.start if source == "shipments" else 0):
            reason = "before"
        elif start + MINUTE > NOW:
            reason = "future" if start > NOW else "open"
        else:
            reason = "group" if (source, field, start) in stored else "gap"
        name = f"{span_name(start, start + MINUTE, NOW)} UTC"
        return of_absence(source, field, group, name, reason)

    def starts(self, source, field, group):
        """Returns the starts of the rows that the history still has, in order."""
        own = (start for *name, start in self.rows if name == [source, field, group])
        return sorted(start for start in own if (source, field, start) in self.stored)

    @contextmanager
    def _run(self, minutes):
        def clock():
            return self._now / 1000

        with open_alerts(state=str(self.folder), clock=clock) as alerts:
            board = Board(alerts=alerts, clock=clock, command=Command("dashboard"))
            for first in minutes[::200]:
                batch = range(first, min(first + 200, minutes.stop))
                self._now = at(batch.stop)
                rows = [each for minute in batch for each in self._minute(minute)]
                while self._days and to_millis(self._days[0].window_end) <= self._now:
                    rows.append(self._days.pop(0))
                self.rows |= {
                    (r.source, r.field, r.group, to_millis(r.window_start)): r for r in rows
                }
                board.add(rows)
            yield board

    def _counts(self, level, mark, prefix="user"):
        """`mark` goes into a top key's name, so that no two rows look alike."""
        means = {f"{prefix}-{mark if k == 2 else k}": level / (k + 4) for k in range(20)}
        counts = {k: max(1, int(self._random.gauss(n, math.sqrt(n)))) for k, n in means.items()}
        return counts | {f"rare-{k}": 1 for k in range(self._random.randrange(4))}

    def _minute(self, n):
        def made(counts, source, field="user", **more):
            minute = (at(n) - NOON) // MINUTE
            return row(minute, counts, source=source, field=field, top=4, **more)

        tide = 1 + 0.3 * math.sin(2 * math.pi * n / DAY)
        users = self._counts(2000 * tide, f"o{n}")
        users |= {key: 5000 + n for key, minutes in HOT.items() if n in minutes}
        yield made(users, "orders", error=0.02)
        total = sum(users.values())
        lands = dict.fromkeys(["de", f"land-{n}", "fr", "br"], total // 5)
        yield made(lands | {"us": total - sum(lands.values())}, "orders", "country")
        if n not in SILENCE:
            yield made(self._counts(9000 if n in SURGE else 800, f"p{n}"), "payments")
        for group, level in GROUPS.items() if n in SHIPMENTS else ():
            if (group == "south" and n in SOUTH_PAUSES) or (group == "west" and n >= WEST_STOPS):
                continue
            counts = self._counts(level, f"s{n}", group)
            counts |= {"pallet-1": 900} if group == "east" and n in HOT_IN_EAST else {}
            yield made(counts, "shipments", group=group)

    def _day(self, day):
        counts = self._counts(50_000, day) | ({"crawler": 200_000} if day == LONG_DAY else {})
        return calendar_row(
            "day", str(day), str(day + timedelta(1)), counts=counts, source="visits"
        )
