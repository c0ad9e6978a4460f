"""Follows one series from window to window, and raises and ends its changes."""

import math
from collections.abc import Iterator

import msgspec

from beam_moments.transforms.changes.baseline import (
    AT_ONCE,
    CALM,
    Assessment,
    Baseline,
    BaselineState,
)
from beam_moments.transforms.changes.change import Change, Series
from beam_moments.transforms.changes.diagnosis import (
    Diagnosis,
    describe,
    describe_silence,
    explain,
    strength,
)
from beam_moments.transforms.changes.forecaster import LONG
from beam_moments.transforms.changes.measures import HOT, VOLUME, WindowMeasures
from beam_moments.transforms.changes.seasonality import DAY, Slot
from beam_moments.transforms.rows.row import to_datetime, to_millis

# Silence is raised when the probability of so long a gap is under exp(-_UNLIKELY).
_UNLIKELY = 14.0
# However busy a series is, an empty window has at least this probability.
_HICCUP = 1e-4
# After this many windows, the rest of a gap is sampled in as many steps, which bounds its cost.
_GAP_STEPS = 512
_PARTIALS_KEPT = 4096
_SILENT = Diagnosis("silent", VOLUME, -1)


class _Lasting(msgspec.Struct, array_like=True):
    """A change that has been raised and has not ended."""

    change: Change
    cause: Diagnosis
    # Its start, on the series' own clock.
    since: int
    # The measures that moved with it. They raise no change of their own while it lasts.
    explained: list[int] = []
    echo: str = ""
    calm: int = 0
    calm_from: int = 0


class _Gap(msgspec.Struct, array_like=True):
    """The current run of empty windows in which records were expected."""

    start: int = 0
    windows: int = 0
    surprise: float = 0.0
    # Whether it is too long to be usual, and whether a change has been raised for it.
    unusual: bool = False
    raised: bool = False


class _State(msgspec.Struct, array_like=True):
    learnt: BaselineState = msgspec.field(default_factory=BaselineState)
    slots: list[Slot] = []
    # The end of the last window taken: in epoch milliseconds, and on the series' own clock.
    end: int | None = None
    time: int = 0
    # Windows that end by then have been judged for silence.
    checked: int | None = None
    # The starts of later windows that have only a partial row.
    partial: list[int] = []
    records: int = 0
    # The number of unusual windows in a row, and the start of the first.
    odd: int = 0
    odd_from: int = 0
    lasting: list[_Lasting] = []
    gap: _Gap = msgspec.field(default_factory=_Gap)
    # The longest gap that has lately been usual, in windows.
    usual_gap: float = 0.0


class Tracker:
    """Judges one series. Its methods return the changes that they raise or end.

    `parts` is its saved state, or empty. changes.sqlite and savepoints hold the parts, so every
    later release must read them.
    """

    def __init__(self, series: Series, strictness: float, parts: dict[str, bytes]) -> None:
        self._series, self._length, self._strictness = series, series.length, strictness
        self._state = msgspec.msgpack.decode(parts[""], type=_State) if parts else _State()
        self.usual = Baseline(series.length, strictness, self._state.learnt)
        self._patience = max(DAY, 7 * series.length)
        for seasonality, slot in zip(self.usual.seasonalities, self._state.slots, strict=False):
            seasonality.slot = slot
            for name, page in parts.items():
                period, _, number = name.partition(" ")
                if period == seasonality.period.name:
                    seasonality.pages[int(number)] = bytearray(page)

    @property
    def end(self) -> int | None:
        return self._state.end

    def all_parts(self) -> dict[str, bytes]:
        """Returns the whole state, in the form that the constructor takes."""
        for seasonality in self.usual.seasonalities:
            seasonality.touched = set(seasonality.pages)
        return {name: part for name, part in self.changed_parts() if part}

    def changed_parts(self) -> Iterator[tuple[str, bytes | None]]:
        """Yields the parts that changed since the last call, by name. None means deleted."""
        self._state.slots = [seasonality.slot for seasonality in self.usual.seasonalities]
        yield "", msgspec.msgpack.encode(self._state)
        for seasonality in self.usual.seasonalities:
            while seasonality.touched:
                page = seasonality.pages.get(number := seasonality.touched.pop())
                yield f"{seasonality.period.name} {number}", bytes(page) if page else None

    def add(self, reading: WindowMeasures, heard_from: int | None) -> list[Change]:
        """Judges and learns a window, unless it starts before the end of the last one."""
        state, events = self._state, list[Change]()
        if state.end is not None and reading.start < state.end:
            return events
        if reading.partial:
            if reading.start not in state.partial:
                state.partial = [*state.partial[-_PARTIALS_KEPT:], reading.start]
            return events
        if state.end is None:
            state.time = reading.start % DAY + DAY
        elif reading.start > state.end:
            self._cross_gap(reading.start, heard_from, events)
        if state.partial:
            state.partial = [start for start in state.partial if start >= reading.end]
        self._end_gap(reading, events)
        self._take(reading, events)
        state.end, state.time = reading.end, state.time + self._length
        return events

    def pass_time(self, since: int | None, until: int) -> list[Change]:
        """Judges the windows in this span as empty. They are learnt only when a row comes."""
        state, events = self._state, list[Change]()
        if state.end is None or until < max(state.end, state.checked or 0) + self._length:
            return events
        if since is not None and since - state.end > self._patience and not state.gap.windows:
            return events
        skip = max(state.checked or state.end, since or state.end, state.end) - state.end
        last = (until - state.end) // self._length
        for step, stride in _steps(-(-skip // self._length), last):
            self._judge_empty(step, stride, True, events)
        return events

    def close(self, at: int, why: str) -> list[Change]:
        """Ends every change that lasts. `why` begins its text."""
        return [self._end(each, at, why) for each in list(self._state.lasting)]

    def _cross_gap(self, until: int, heard_from: int | None, events: list[Change]) -> None:
        """Judges and learns the empty windows before a row that starts at `until`."""
        state, length = self._state, self._length
        assert state.end is not None
        count = (until - state.end + (length // 2 if self._series.calendar else 0)) // length
        # All are judged before any is learnt, so it makes no difference whether `pass_time` ran.
        for step, stride in _steps(0, count):
            start = state.end + step * length
            if state.checked is None or start >= state.checked:
                self._judge_empty(step, stride, heard_from is None or start >= heard_from, events)
        for step, _ in _steps(0, count):
            start, time = state.end + step * length, state.time + step * length
            if self._has_partial_row(start):
                continue
            empty = WindowMeasures(start, start + length, False, 0, 0, None, 0, [])
            changed = state.gap.unusual or bool(state.lasting)
            self.usual.learn(time, empty, self.usual.judge(time, empty, time), changed)
        state.time += count * length

    def _has_partial_row(self, start: int) -> bool:
        return any(abs(start - other) < self._length * 0.9 for other in self._state.partial)

    def _judge_empty(self, step: int, stride: int, heard: bool, events: list[Change]) -> None:
        """Judges an empty window. Unless `heard`, nobody was reading, so it raises no silence."""
        state, gap = self._state, self._state.gap
        assert state.end is not None
        start, time = state.end + step * self._length, state.time + step * self._length
        end = state.checked = start + self._length
        if self._has_partial_row(start):
            return
        due = self.usual.records_due(time)
        for each in list(state.lasting):
            if each.cause.kind == "drop" and due:
                due = min(due, state.records)
            elif each.cause != _SILENT:
                self._count_calm(each, start, events)
            elif end - to_millis(each.change.start) >= self._patience:
                events.append(self._end(each, end, "Now usual, having lasted"))
        if due < 0.05 or gap.raised:
            return
        if not gap.windows:
            gap.start = start
        gap.windows += stride
        gap.surprise += stride * min(due, -math.log(_HICCUP))
        if gap.surprise < _UNLIKELY * self._strictness or gap.windows <= 2 * state.usual_gap:
            return
        gap.unusual = True
        if not heard:
            gap.windows, gap.surprise = 0, 0.0
            return
        gap.raised = True
        events += self.close(gap.start, "Ended")
        usual = round(due, 0 if due >= 10 else 1)
        change = Change(
            series=self._series,
            kind="silent",
            key=None,
            start=to_datetime(gap.start),
            raised_at=to_datetime(end),
            value=0,
            usual=usual,
            text=describe_silence(self._series, usual),
        )
        state.lasting.append(_Lasting(change, _SILENT, time))
        events.append(change)

    def _end_gap(self, reading: WindowMeasures, events: list[Change]) -> None:
        state = self._state
        state.usual_gap *= 0.999
        state.checked = reading.end
        if state.gap.windows or state.gap.unusual:
            # One outage only doubles the usual gap, but repeated pauses soon become usual.
            taught = min(state.gap.windows, 2 * state.usual_gap + 1)
            state.usual_gap = max(
                state.usual_gap, taught if state.gap.unusual else state.gap.windows
            )
            silent = [each for each in state.lasting if each.cause == _SILENT]
            events += [self._end(each, reading.start, "Ended") for each in silent]
            state.gap, state.odd = _Gap(), 0 if state.gap.unusual else state.odd

    def _take(self, reading: WindowMeasures, events: list[Change]) -> None:
        state = self._state
        since = min([each.since for each in state.lasting]) if state.lasting else state.time
        judged = self.usual.judge(state.time, reading, since)
        score, state.records = strength(judged), reading.records
        for each in list(state.lasting):
            if each.cause == _SILENT:
                continue
            if not _goes_on(each.cause, judged):
                self._count_calm(each, reading.start, events)
            elif state.time + self._length - each.since >= self._patience:
                events += self.close(reading.end, "Now usual, having lasted")
                self.usual.accept(since, reading)
                state.odd = 0
                return
            else:
                each.calm = 0
        if score < 1:
            state.odd = 0
        else:
            self._consider(reading, judged, score, events)
        self.usual.learn(state.time, reading, judged, bool(state.lasting or state.odd == 1))

    def _consider(
        self, reading: WindowMeasures, judged: Assessment, score: float, events: list[Change]
    ) -> None:
        state, shares = self._state, self.usual.learnt.shares
        cause = explain(judged, shares)
        if any(cause.measure in each.explained for each in state.lasting):
            state.odd = 0
            return
        if not state.odd:
            state.odd_from = reading.start
        state.odd += 1
        # One low window may be the start or the end of a silence.
        if state.odd < 2 and (score < AT_ONCE or cause.kind == "drop" or state.lasting):
            return
        value, usual, text = describe(self._series, cause, reading, judged, shares)
        change = Change(
            series=self._series,
            kind=cause.kind,
            key=cause.key,
            start=to_datetime(state.odd_from),
            raised_at=to_datetime(reading.end),
            value=value,
            usual=usual,
            text=text,
        )
        moved = [at for at, finding in enumerate(judged.findings) if abs(finding.score) >= CALM]
        since = state.time - (state.odd - 1) * self._length
        echo = judged.findings[cause.measure].echo
        state.lasting.append(_Lasting(change, cause, since, moved, echo))
        state.odd = 0
        events.append(change)

    def _count_calm(self, lasting: _Lasting, start: int, events: list[Change]) -> None:
        if not lasting.calm:
            lasting.calm_from = start
        lasting.calm += 1
        # A bursty series needs more calm windows, since the next burst may be near.
        peaks = self.usual.learnt.forecasters[lasting.cause.measure].peaks_of(
            LONG, lasting.cause.sign
        )
        if lasting.calm >= (12 if peaks.bursty else 3):
            again = f"Now usual, having come at the same time of the {lasting.echo}"
            events.append(self._end(lasting, lasting.calm_from, again if lasting.echo else "Ended"))

    def _end(self, lasting: _Lasting, at: int, why: str) -> Change:
        self._state.lasting.remove(lasting)
        change = lasting.change
        if why.endswith("lasted"):
            why += " a day" if self._patience == DAY else " seven windows"
        end = max(to_datetime(at), change.raised_at)
        return msgspec.structs.replace(change, end=end, text=f"{why}: {change.text}")


def _goes_on(cause: Diagnosis, judged: Assessment) -> bool:
    """Returns whether the window still shows this change, with the same key if it has one."""
    if cause.sign * judged.findings[cause.measure].score < CALM:
        return False
    if cause.measure != HOT:
        return True
    most = max(gain for gain, _, _ in judged.gains)
    return any(key == cause.key and gain >= most / 2 for gain, key, _ in judged.gains)


def _steps(first: int, last: int) -> Iterator[tuple[int, int]]:
    """Yields the windows from `first` to `last`, or a sample, with how many each stands for."""
    middle = min(first + _GAP_STEPS, last)
    stride = max(-(-(last - middle) // _GAP_STEPS), 1)
    yield from ((step, 1) for step in range(first, middle))
    yield from ((step, stride) for step in range(max(middle, first), last, stride))
