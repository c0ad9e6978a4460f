"""Follows one series from window to window, and decides when its changes begin and end."""

import math
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import NamedTuple

import msgspec

from beam_moments.transforms.changes import diagnosis
from beam_moments.transforms.changes.baseline import (
    CALM,
    Assessment,
    Baseline,
)
from beam_moments.transforms.changes.change import Kind, Series
from beam_moments.transforms.changes.diagnosis import Diagnosis
from beam_moments.transforms.changes.forecaster import LONG
from beam_moments.transforms.changes.highs import AT_ONCE, LIFT
from beam_moments.transforms.changes.incidents import Incidents
from beam_moments.transforms.changes.measures import (
    HOT,
    VOLUME,
    WindowMeasures,
    from_count,
    to_count,
)
from beam_moments.transforms.changes.policy import STRICTNESS, Policy
from beam_moments.transforms.changes.rhythms import DAY, HOUR, MINUTE, cycles_at, local_date
from beam_moments.transforms.changes.seasonality import Moment, Seasonality
from beam_moments.transforms.changes.state import Gap, Lasting, SeriesState
from beam_moments.transforms.rows.row import to_millis

REPLACED = "Replaced by silence"

# Silence is raised when the probability of so long a gap is under exp(-_UNLIKELY).
_UNLIKELY = 14.0
# However busy a series is, an empty window has at least this probability.
_HICCUP = 1e-4
# Unusual gaps begin to be learnt when this many have each come this soon after the last.
_PAUSES, _SOON = 3, 6 * HOUR
# After this many windows, the rest of a gap is sampled in as many steps, which bounds its cost.
_GAP_STEPS = 1024
_NEW_TOPIC = 3 * MINUTE
_PARTIALS_KEPT = 4096
_SILENT = Diagnosis("silent", VOLUME, -1)
_SURGE, _DROP = Diagnosis("surge", VOLUME, 1), Diagnosis("drop", VOLUME, -1)
_DROPS = frozenset[Kind](["drop"])
_decode = msgspec.msgpack.Decoder(SeriesState).decode


class Learnt(NamedTuple):
    """How much the detector has learnt of a series."""

    # The end of its last complete window, and how many windows it has learnt.
    end: int | None
    windows: int
    learning: bool
    # The longest gap that has lately been usual, in windows.
    usual_gap: float


class Tracker:
    """Judges one series. What it raises and ends collects in `incidents`.

    `parts` is its saved state, or empty. changes.sqlite and savepoints hold the parts, so every
    later release must read them.
    """

    def __init__(
        self,
        series: Series,
        policy: Policy,
        parts: dict[str, bytes],
        hides: Callable[["Tracker", Lasting], bool],
    ) -> None:
        self.series, self._length, self._policy = series, series.length, policy
        self.state = state = _decode(parts[""]) if parts else SeriesState()
        self._strictness = STRICTNESS[policy.sensitivity]
        seasonality = Seasonality(series.length, state.slots, parts)
        self.usual = Baseline(series.length, self._strictness, state.learnt, seasonality)
        self.incidents = Incidents(
            series, state.lasting, lambda new: new.cause.kind in policy.ignore or hides(self, new)
        )
        self._patience = max(DAY, 7 * series.length)
        self._long = "a day" if self._patience == DAY else "seven windows"
        # Limits are on a source's records, and not on each group's.
        self._limited = series.group is None or series.is_total

        # A span that is treated as a day off.
        self.excused = 0, 0

    @property
    def learning(self) -> bool:
        """Whether it has had too few windows to be judged. Those known to be empty count."""
        state = self.state
        empty = ((state.checked or 0) - (state.end or 0)) // self._length
        return self.usual.learning_after(max(empty, 0))

    @property
    def learnt(self) -> Learnt:
        state = self.state
        seen = state.learnt.forecasters[VOLUME].seen
        return Learnt(state.end, seen, self.learning, state.usual_gap)

    def parts(self, every: bool = False) -> Iterator[tuple[str, bytes | None]]:
        """Yields the parts that changed since the last call, by name. None means deleted."""
        yield "", msgspec.msgpack.encode(self.state)
        yield from self.usual.seasonality.changed_pages(every)

    def start_at(self, start: int) -> None:
        """Begins the series at this window edge, unless it has begun."""
        if self.state.end is None:
            self.state.end, self.state.time = start, start % DAY + DAY

    def add(self, reading: WindowMeasures, heard_from: int | None) -> None:
        """Judges and learns a window, unless it starts before the end of the last one."""
        state = self.state
        if state.end is not None and reading.start < state.end:
            if state.records or state.learnt.forecasters[VOLUME].seen:
                return
            # It was begun without a row, and older records are being replayed into it.
            state.end = state.checked = None
        if reading.partial:
            if reading.start not in state.partial:
                state.partial = [*state.partial[-_PARTIALS_KEPT:], reading.start]
            return
        if self._is_just_begun(reading.start):
            # A few empty windows before the first row are no history. They would pass for noise.
            state.end = state.checked = None
        if reading.start != state.end:
            self.start_at(reading.start)
            self._cross_gap(reading.start, heard_from)
        if state.partial:
            state.partial = [start for start in state.partial if start >= reading.end]
        self._end_gap(reading)
        self._take(reading)
        state.previous_end, state.end, state.records = state.end, reading.end, reading.records
        state.time += self._length

    def pass_time(self, since: int | None, until: int, heard: bool = True) -> bool:
        """Judges the windows in this span as empty, and returns whether there were any.

        They are learnt only when a row comes, since a late row may still fill them.
        """
        state, length = self.state, self._length
        if state.end is None or until < max(state.end, state.checked or 0) + length:
            return False
        # A source that was dead before the run began is no news, unless a rule says so.
        stale = since is not None and since - state.end > self._patience
        if stale and not state.gap.windows and self._policy.at_least is None:
            return False
        first = max(state.checked or 0, state.end) - state.end
        # A window's last record is read a little after its end, and the next is empty all the same.
        if since is not None and since - state.end > first + 2 * length:
            first = since - state.end
        for step, stride in _steps(-(-first // length), (until - state.end) // length):
            self._judge_empty(step, stride, heard)
        return True

    def _is_just_begun(self, start: int) -> bool:
        """Whether it was begun without a row, too shortly before this time to have been judged."""
        state = self.state
        if state.end is None or state.records or state.lasting or self.learnt.windows:
            return False
        return self.usual.learning_after((start - state.end) // self._length)

    def _moment(self, start: int, time: int) -> Moment:
        zone = self.series.timezone or self._policy.timezone
        return Moment(time, cycles_at(start + self._length // 2, zone, self._length))

    def _day_off(self, start: int, end: int) -> bool:
        if start < self.excused[1] and end > self.excused[0]:
            return True
        if not (days := self._policy.days_off):
            return False
        first, last = (local_date(each, self._policy.timezone) for each in (start, end - 1))
        return any(first + timedelta(n) in days for n in range((last - first).days + 1))

    def _cross_gap(self, until: int, heard_from: int | None) -> None:
        """Judges and learns the empty windows before a row that starts at `until`."""
        state, length = self.state, self._length
        assert state.end is not None
        count = (until - state.end + (length // 2 if self.series.calendar else 0)) // length
        # All are judged before any is learnt, so it makes no difference whether `pass_time` ran.
        for step, stride in _steps(0, count):
            start = state.end + step * length
            if state.checked is None or start >= state.checked:
                self._judge_empty(step, stride, heard_from is None or start >= heard_from)
        for step, _ in _steps(0, count):
            start, time = state.end + step * length, state.time + step * length
            if self._has_partial_row(start) or self._day_off(start, start + length):
                continue
            empty = WindowMeasures.of_count(start, start + length)
            changed = state.gap.unusual and start >= state.gap.first
            changed |= any(each.cause.sign < 0 and each.since <= time for each in state.lasting)
            judged = self.usual.judge(self._moment(start, time), empty, time, scored=False)
            self.usual.learn(time, empty, judged, changed)
        state.time += count * length

    def _has_partial_row(self, start: int) -> bool:
        return any(abs(start - other) < self._length * 0.9 for other in self.state.partial)

    def _judge_empty(self, step: int, stride: int, heard: bool) -> None:
        """Judges an empty window. Unless `heard`, nobody was reading, so it raises no silence."""
        state, gap = self.state, self.state.gap
        assert state.end is not None
        start, time = state.end + step * self._length, state.time + step * self._length
        end = state.checked = start + self._length
        if self._has_partial_row(start):
            return
        for slots in self.usual.seasonality.stores.values():
            slots.show_open()
        moment, empty = self._moment(start, time), WindowMeasures.of_count(start, end)
        day_off = self._day_off(start, end)
        self._check_limits(empty, time, day_off or not heard)
        due = 0.0 if day_off or gap.raised else self.usual.records_due(moment)
        missed = self._await_run(moment, 0, day_off, stride)
        for each in list(state.lasting):
            if each.limit:
                due, missed = (0.0, 0.0) if each.cause == _DROP else (due, missed)
            elif each.cause == _SILENT:
                if why := self._outlasted_silence(each, moment, end, missed):
                    self.incidents.end(each, end, why)
                else:
                    missed = 0.0
            elif each.cause.kind == "drop" and due:
                due = min(due, state.records)
            # Where records are due, an empty window is no all-clear.
            elif not due and (each.cause == _SURGE or not day_off):
                self._count_calm(each, start)
        if not due and not missed:
            return
        if not gap.windows:
            gap.start, gap.first = start, gap.first or start
        gap.windows += stride
        gap.surprise += stride * min(due, -math.log(_HICCUP))
        unlikely = gap.surprise >= _UNLIKELY * self._strictness
        if not missed and not (unlikely and gap.windows > 2 * state.usual_gap):
            return
        gap.unusual = True
        if not heard:
            gap.windows, gap.surprise = 0, 0.0
            return
        began = gap.start
        if missed and state.awaited:
            began = max(start + state.awaited.start - time, state.end)
            gap.first = min(gap.first, began)
        gap.raised, due, state.awaited = True, max(due, missed), None
        usual = round(due, 0 if due >= 10 else 1)
        text = diagnosis.describe_silence(self.incidents.series, usual)
        self.incidents.begin(_SILENT, began, end, time, (0, usual, text))
        self.incidents.end_all(began, REPLACED, but=lambda each: each.cause == _SILENT)

    def _outlasted_silence(self, silence: Lasting, moment: Moment, end: int, missed: float) -> str:
        """Returns why a silence that goes on is to end, or nothing if it is not."""
        lasted = end - to_millis(silence.change.start)
        if lasted < self._patience or (self.state.awaited and not missed):
            return ""
        if missed:
            return f"Still silent after {self._long}"
        if self.usual.records_due(moment):
            return f"Now usual, having lasted {self._long}"
        # The next run of a job may still end it.
        return "No longer due" if lasted >= 2 * self._patience else ""

    def _end_gap(self, reading: WindowMeasures) -> None:
        state, gap = self.state, self.state.gap
        state.usual_gap *= 0.999
        state.checked = reading.end
        if gap.unusual:
            soon = gap.first - state.paused_until <= _SOON
            state.pauses, state.paused_until = state.pauses * soon + 1, reading.start
            # Outages vouch for nothing, but pauses that keep coming soon become usual.
            if state.pauses >= _PAUSES:
                state.usual_gap = max(state.usual_gap, min(gap.windows, 2 * state.usual_gap + 1))
            self.incidents.end_all(reading.start, "Ended", but=lambda each: each.cause != _SILENT)
            state.gap, state.odd = Gap(), 0
        elif gap.windows:
            state.gap, state.usual_gap = Gap(), max(state.usual_gap, gap.windows)

    def _take(self, reading: WindowMeasures) -> None:
        state = self.state
        moment = self._moment(reading.start, state.time)
        day_off = self._day_off(reading.start, reading.end)
        since = min([each.since for each in state.lasting]) if state.lasting else state.time
        judged = self.usual.judge(moment, reading, since)
        self._check_limits(reading, state.time, day_off)
        missed = self._await_run(moment, reading.records, day_off)
        for each in list(state.lasting):
            if each.limit or each.cause == _SILENT:
                continue
            if each.level is not None and from_count(reading.records) >= each.level:
                self.incidents.end(each, reading.start)
            elif not self._goes_on(each, reading, judged):
                self._count_calm(each, reading.start)
            elif not day_off and (why := self._outlasted(each)):
                self.incidents.end_all(reading.end, why, but=lambda other: other.limit)
                self.usual.accept(since, reading)
                state.odd, state.awaited = 0, None
                return
            else:
                each.calm = 0
        self._consider(reading, diagnosis.without(judged, _DROPS) if day_off else judged)
        if missed:
            self._miss_run(reading, missed)
        if not day_off:
            self.usual.learn(state.time, reading, judged, bool(state.lasting or state.odd == 1))

    def _outlasted(self, lasting: Lasting) -> str:
        """Returns why a change that goes on is now usual, or nothing if it is not yet."""
        lasted = self.state.time + self._length - lasting.since
        if lasted >= self._patience:
            return f"Now usual, having lasted {self._long}"
        # A new topic's traffic must be learnt soon, but not a dead-letter topic's burst.
        empty_for = self.state.learnt.forecasters[VOLUME].seen * self._length
        if self.usual.always_empty and lasted >= max(empty_for, _NEW_TOPIC):
            return "Now usual, having lasted longer than it was empty"
        return ""

    def _consider(self, reading: WindowMeasures, judged: Assessment) -> None:
        """Raises the change that explains this window, if there is one and it is sure."""
        state, shares = self.state, self.usual.learnt.shares
        if diagnosis.strength(judged) < 1:
            state.odd = 0
            return
        if diagnosis.strength(wanted := diagnosis.without(judged, self._policy.ignore)) >= 1:
            judged = wanted
        cause = diagnosis.explain(judged, shares)
        if any(cause.measure in each.explained for each in state.lasting):
            state.odd = 0
            return
        if not state.odd:
            state.odd_from = reading.start
        state.odd += 1
        # One low window may be the start or the end of a silence.
        sure = diagnosis.strength(judged) >= AT_ONCE and cause.kind != "drop" and not state.lasting
        if state.odd < 2 and not sure:
            return
        self.incidents.begin(
            cause,
            state.odd_from,
            reading.end,
            state.time - (state.odd - 1) * self._length,
            diagnosis.describe(self.incidents.series, cause, reading, judged, shares),
            explained=[at for at, each in enumerate(judged.findings) if abs(each.score) >= CALM],
            echo=judged.findings[cause.measure].echo,
            gradual=judged.findings[cause.measure].gradual,
        )
        state.odd = 0

    def _await_run(self, moment: Moment, records: int, day_off: bool, windows: int = 1) -> float:
        """Keeps `awaited` up to date. Returns the run's usual records if it is overdue, or 0."""
        state = self.state
        run = state.awaited
        if run is None or run.deadline <= moment.time:
            run = self.usual.run_due(moment, records)
        if run is None or day_off or from_count(records) >= run.level:
            state.awaited = None
            return 0.0
        state.awaited = run
        return to_count(run.usual) if run.deadline <= moment.time + windows * self._length else 0.0

    def _miss_run(self, reading: WindowMeasures, usual: float) -> None:
        state, run = self.state, self.state.awaited
        if run is None or any(VOLUME in each.explained for each in state.lasting):
            return
        text = diagnosis.describe_missed_run(self.incidents.series, reading.records, round(usual))
        start = reading.start + min(run.start - state.time, 0)
        described = reading.records, round(usual), text
        self.incidents.begin(
            _DROP, start, reading.end, state.time, described, explained=[VOLUME], level=run.level
        )

    def _check_limits(self, reading: WindowMeasures, time: int, no_drop: bool) -> None:
        policy, lasting = self._policy, self.state.lasting
        if not lasting and policy.at_most is None and policy.at_least is None:
            return
        for cause, limit in ((_SURGE, policy.at_most), (_DROP, policy.at_least)):
            known = next((each for each in lasting if each.limit and each.cause == cause), None)
            if limit is None or not self._limited or cause.sign * (reading.records - limit) <= 0:
                if known:
                    self.incidents.count_calm(known, reading.start, 3)
            elif known:
                known.calm = 0
            elif not (cause == _DROP and no_drop):
                text = diagnosis.describe_limit(self.incidents.series, reading.records, limit)
                alike = [each for each in lasting if each.cause == cause]
                if alike and not alike[0].hidden:
                    # The incident has been raised. From now on it lasts while it is beyond.
                    alike[0].limit, alike[0].echo, alike[0].level = True, "", None
                elif cause.kind not in policy.ignore:
                    described = reading.records, limit, text
                    self.incidents.begin(
                        cause, *reading[:2], time, described, explained=[VOLUME], limit=True
                    )

    def _goes_on(self, lasting: Lasting, reading: WindowMeasures, judged: Assessment) -> bool:
        """Returns whether the window still shows this change, with the same key if it has one."""
        cause = lasting.cause
        if lasting.level is not None and self.state.awaited:
            return True
        finding = judged.findings[cause.measure]
        if lasting.gradual:
            return finding.value - finding.expected >= LIFT / 2
        if cause.sign * finding.score < CALM:
            return False
        if cause.measure != HOT or judged.hottest is None:
            return True
        shares, most = self.usual.learnt.shares, judged.hottest[0]
        return any(k == cause.key and shares.gain(k, low) >= most / 2 for k, _, low in reading.top)

    def _count_calm(self, lasting: Lasting, start: int) -> None:
        # A bursty series needs more calm windows, since the next burst may be near.
        forecaster = self.usual.learnt.forecasters[lasting.cause.measure]
        bursty = forecaster.peaks_of(LONG, lasting.cause.sign).bursty and lasting.level is None
        self.incidents.count_calm(lasting, start, 12 if bursty else 3)


def _steps(first: int, last: int) -> Iterator[tuple[int, int]]:
    """Yields the windows from `first` to `last`, or a sample, with how many each stands for."""
    middle = min(first + _GAP_STEPS, last)
    stride = max(-(-(last - middle) // _GAP_STEPS), 1)
    yield from ((step, 1) for step in range(first, middle))
    yield from ((step, stride) for step in range(max(middle, first), last, stride))
