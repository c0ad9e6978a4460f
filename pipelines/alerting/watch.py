"""What alerting knows of a job that reads the brokers itself, and reports its `Status`."""

from collections.abc import Callable
from dataclasses import dataclass

from beam_moments.transforms.changes.change import Series
from beam_moments.transforms.rows.row import SCHEMA, Row, Skipped, to_datetime
from beam_moments.transforms.windows.calendars import Calendar
from beam_moments.transforms.windows.slicing import Windows


@dataclass(frozen=True)
class Watch:
    fields: tuple[str, ...]
    windows: Windows
    where: tuple[str, ...]
    grouped: bool
    # How many milliseconds late a record may be.
    grace: int
    cluster: str
    # Returns why the job's outputs are blocked, which stops its reading.
    blocked: Callable[[], list[str]] = list

    def window_start(self, time: int) -> int:
        """Returns the start of the earliest window that holds this time."""
        return self.windows.start(self.windows.first_ending_after(time))

    def series(self, source: str) -> list[Series]:
        """Returns the series of the source's rows, without a group, in the order of the fields."""
        windows = self.windows
        calendar = windows if isinstance(windows, Calendar) else None
        empty = Row(
            schema=SCHEMA,
            source=source,
            field="",
            group=None,
            window_start=to_datetime(windows.start(0)),
            window_end=to_datetime(windows.end(0)),
            partial=False,
            records=0,
            skipped=Skipped(),
            confidence=0,
            estimates={},
            top=[],
            window=calendar.unit if calendar else None,
            timezone=calendar.zone_name if calendar else None,
            where=list(self.where),
        )
        return [Series.of(empty)._replace(field=field) for field in self.fields]
