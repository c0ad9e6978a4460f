"""Raises, follows and ends the changes of one series."""

from collections.abc import Callable
from typing import Any

import msgspec

from beam_moments.transforms.changes.change import Change, Series
from beam_moments.transforms.changes.diagnosis import Diagnosis
from beam_moments.transforms.changes.state import Lasting
from beam_moments.transforms.rows.row import to_datetime

ENDED = "Ended"


class Incidents:
    """`lasting` is the saved list. `hides` says whether a new change is to be kept from users."""

    def __init__(
        self, series: Series, lasting: list[Lasting], hides: Callable[[Lasting], bool]
    ) -> None:
        self.series = series._replace(group=None) if series.is_total else series
        self.lasting, self._hides = lasting, hides
        self._events: list[Change] = []

    def drain(self) -> list[Change]:
        """Returns the changes that were raised or ended since the last call."""
        events, self._events = self._events, []
        return events

    def begin(
        self,
        cause: Diagnosis,
        start: int,
        raised_at: int,
        since: int,
        described: tuple[float, float, str],
        **more: Any,
    ) -> None:
        """Raises a change. `described` is its value, its usual value and its text."""
        change = Change(
            series=self.series,
            kind=cause.kind,
            key=cause.key,
            start=to_datetime(start),
            raised_at=to_datetime(raised_at),
            value=described[0],
            usual=described[1],
            text=described[2],
        )
        lasting = Lasting(change, cause, since, **more)
        if self._hides(lasting):
            # What else moved with it may still be raised.
            lasting.hidden, lasting.explained = True, [cause.measure]
        else:
            self._events.append(change)
        self.lasting.append(lasting)

    def count_calm(self, lasting: Lasting, start: int, needed: int) -> None:
        """Counts a window that does not show the change, which ends after `needed` in a row."""
        if not lasting.calm:
            lasting.calm_from = start
        lasting.calm += 1
        if lasting.calm < needed:
            return
        why = ENDED if lasting.level is None else "No longer due"
        if lasting.echo:
            why = f"Now usual, having come at the same time of the {lasting.echo}"
        self.end(lasting, lasting.calm_from, why)

    def end(self, lasting: Lasting, at: int, why: str = ENDED) -> None:
        """Ends a change. `why` begins its text."""
        self.lasting.remove(lasting)
        if not lasting.hidden:
            change = lasting.change
            end, text = max(to_datetime(at), change.raised_at), f"{why}: {change.text}"
            self._events.append(msgspec.structs.replace(change, end=end, text=text))

    def end_all(self, at: int, why: str, but: Callable[[Lasting], bool] | None = None) -> None:
        for each in list(self.lasting):
            if but is None or not but(each):
                self.end(each, at, why)
