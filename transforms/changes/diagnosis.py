"""Chooses the kind of change that best explains an unusual window, and describes it."""

import math
import re
from typing import NamedTuple

from beam_moments.transforms.changes.baseline import CALM, Assessment
from beam_moments.transforms.changes.change import Change, Kind, Series
from beam_moments.transforms.changes.measures import (
    HOT,
    KEYS,
    MISSING,
    VOLUME,
    WEIGHT,
    UsualShares,
    WindowMeasures,
    to_count,
    to_share,
)
from beam_moments.transforms.text.names import shown, shown_where
from beam_moments.transforms.text.numbers import number_text

_WIDTH = 80
# For each measure, the kind of a fall and of a rise.
_KINDS = (
    ("drop", "surge"),
    ("collapse", "flood"),
    (None, "hot_key"),
    (None, "missing"),
    ("drop", "surge"),
)
_ENDINGS = {
    "limit": r"; a rule says at (most|least) [^;]*$",
    "weight": r"a total weight of \S+ a window; usually [^;]*$",
    "under": r"; usually under \d+%$",
}


class Diagnosis(NamedTuple):
    kind: Kind
    measure: int
    sign: int
    key: str | None = None


def strength(judged: Assessment) -> float:
    """Returns the highest score. A fall in a top key's share or in missing keys is ignored."""
    volume, keys, hot, missing, weight = judged.findings
    return max(abs(volume.score), abs(keys.score), hot.score, missing.score, abs(weight.score))


def without(judged: Assessment, kinds: frozenset[Kind]) -> Assessment:
    """Returns the assessment with no deviation that would be of one of these kinds."""
    findings = [
        each._replace(score=0.0) if _KINDS[measure][each.score > 0] in kinds else each
        for measure, each in enumerate(judged.findings)
    ]
    return judged._replace(findings=findings)


def explain(judged: Assessment, shares: UsualShares) -> Diagnosis:
    """Returns the most specific cause that explains the others. Some score must reach `CALM`."""
    volume, keys, hot, missing, weight = judged.findings
    # The logarithm of the growth in records, or 0 if their number is as usual.
    growth = volume.value - volume.expected if abs(volume.score) >= CALM else 0.0

    def accounts_for_growth(share: float, usual: float) -> bool:
        """Returns whether these records grew in number, by at least half of all the growth."""
        extra = share * math.exp(min(growth, 700)) - usual
        return extra > 0 and extra >= math.expm1(min(growth, 700)) / 2

    causes = []
    if missing.score >= CALM:
        cause = Diagnosis("missing", MISSING, 1)
        if missing.score >= 1 or accounts_for_growth(*map(to_share, missing[1:3])):
            return cause
        causes.append(cause)
    if hot.score >= CALM:
        assert judged.hottest
        _, key, share = judged.hottest
        usual, cause = shares.of(key)[1], Diagnosis("hot_key", HOT, 1, key)
        # A key that takes records from the others takes some of their keys too, but not most.
        left = math.log(max(1 - share, 1e-12) / max(1 - usual, 1e-12)) + min(growth, 0)
        collapsed = keys.score <= -1 and keys.value - keys.expected < left - math.log(2)
        if accounts_for_growth(share, usual) and not collapsed:
            return cause
        causes.append(cause)
    if keys.score >= CALM and growth > -math.log(2):
        return Diagnosis("flood", KEYS, 1)
    if keys.score <= -1 or (keys.score <= -CALM and not growth):
        return Diagnosis("collapse", KEYS, -1)
    for measure, finding in ((VOLUME, volume), (WEIGHT, weight)):
        if abs(finding.score) >= CALM:
            return (
                Diagnosis("surge", measure, 1)
                if finding.score > 0
                else Diagnosis("drop", measure, -1)
            )
    return causes[0]


def describe(
    series: Series,
    cause: Diagnosis,
    reading: WindowMeasures,
    judged: Assessment,
    shares: UsualShares,
) -> tuple[float, float, str]:
    """Returns the change's value, its usual value and its text."""
    expected, place = judged.findings[cause.measure].expected, _place(series)
    if cause.measure == HOT and judged.hottest:
        value, (usual, most) = min(judged.hottest[2], 1), shares.of(cause.key)
        usually = _percent(usual)
        if _percent(most) != usually:
            usual, usually = most, f"under {math.ceil(round(100 * most, 6))}%"
        key = "one key" if cause.key is None else shown(cause.key, _WIDTH)
        text = f"{key} is {_percent(value)} of {place}; usually {usually}"
        return round(value, 4), round(usual, 4), text
    field = shown(series.field, _WIDTH)
    if cause.measure == MISSING:
        value, usual = reading.skipped / reading.records, to_share(expected)
        text = f"{_percent(value)} of {place} has no usable {field}; usually {_percent(usual)}"
        return round(value, 4), round(usual, 4), text
    if cause.measure == WEIGHT:
        value = reading.total
        usual = math.exp(min(expected, 600)) * (reading.records - reading.skipped)
        what = f"a total weight of {number_text(value)}"
    elif cause.measure == KEYS and reading.keys:
        value, usual = round(reading.keys[0]), round(to_count(expected))
        what = f"{number_text(value)} distinct {'value' if value == 1 else 'values'} of {field}"
    else:
        value, usual = reading.records, round(to_count(expected))
        what = _records(value)
    moved = "is up to" if cause.sign > 0 else "is down to"
    return value, usual, f"{place} {moved} {what} a window; usually {number_text(usual)}"


def describe_silence(series: Series, usual: float) -> str:
    return f"{_place(series)} has no records; usually {number_text(usual)} a window"


def describe_missed_run(series: Series, records: int, usual: float) -> str:
    return (
        f"{_place(series)} is down to {_records(records)} a window; "
        f"usually {number_text(usual)} at about this time"
    )


def describe_limit(series: Series, records: int, limit: float) -> str:
    rule = f"{'at most' if records > limit else 'at least'} {number_text(limit)}"
    return f"{_place(series)} has {_records(records)} in a window; a rule says {rule}"


def basis(change: Change) -> str:
    """Returns what a change's text tells and its fields do not, or nothing if it is the usual case.

    With "limit", `usual` is a rule's limit, and with "under" it is a bound. With "weight", both
    figures are weights.
    """
    return next((name for name, end in _ENDINGS.items() if re.search(end, change.text)), "")


def _records(count: float) -> str:
    return f"{number_text(count)} {'record' if count == 1 else 'records'}"


def _place(series: Series) -> str:
    source = shown(series.source, _WIDTH) + shown_where(series.where)
    return source if series.group is None else f"{source} ({shown(series.group, _WIDTH)})"


def _percent(share: float) -> str:
    return "under 1%" if 0 < share < 0.005 else f"{share:.0%}"
