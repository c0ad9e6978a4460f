"""Keys that have too many of the records or of the bytes, in the whole span or its last minutes."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from beam_moments.pipelines.survey.findings.finding import Finding
from beam_moments.pipelines.survey.findings.keys import KEYED_SHARE
from beam_moments.pipelines.survey.findings.shares import SURE, Amount, Shares, share_bound
from beam_moments.pipelines.survey.findings.traffic import SampledTraffic
from beam_moments.pipelines.survey.reading.sample import Floats
from beam_moments.transforms.rows.row import to_datetime
from beam_moments.transforms.text.numbers import percent

# Under Zipf's law the first key has about twice the records of the second. Hot keys have three
# times those of the next, and beyond chance two and a half times.
_CLIFF, _SURE_CLIFF = 3.0, 2.5
_FEWEST_LEADERS, _MOST_LEADERS = 3, 64
# Or they have this share: one key, one that is new, or several within this ratio of each other.
_DOMINANT, _NEWLY_DOMINANT, _LEVEL = 0.4, 0.25, 0.8
# The last minutes that are tried, and the least that a new hot key must have and last.
_RECENT_MINUTES, _LEAST_RECORDS, _LEAST_MILLIS = (20, 10, 5, 2), 50, 60_000
# Its share is this many times that of any key in any of up to so many earlier windows.
_STEP, _WINDOWS, _WINDOW_RECORDS = 2.0, 12, 200


def hot_keys(traffic: SampledTraffic) -> Iterator[Finding]:
    """Reports each set of hot keys once: by records rather than bytes, and with its onset."""
    told: set[int] = set()
    for unit, amounts in traffic.amounts.items():
        for keys, onset in (_lately_hot(traffic, amounts), (_hot(traffic, amounts), None)):
            if keys and keys[0] not in told:
                told.update(keys)
                yield _finding(traffic, unit, keys, onset)


def _hot(traffic: SampledTraffic, amounts: Floats, dominant: float = _DOMINANT) -> list[int]:
    """Returns the keys that overfill a partition and stand out from all others, if any do."""
    shares, too_much = Shares(traffic, amounts), min(1 / traffic.count, 0.25)
    # Where all records have one of a few keys, it is their number that is wrong.
    beside_keyless = (
        shares.totals.sum() < KEYED_SHARE * shares.total and shares.keys < traffic.count
    )
    if shares.keys < 2 - beside_keyless or shares.totals.max() < too_much * shares.total:
        return []
    most = shares.keys if beside_keyless else (shares.keys + 1) // 2
    keys = shares.leaders(min(max(traffic.count, _FEWEST_LEADERS), _MOST_LEADERS, most) + 1)
    top, rest = shares.amounts_of(keys), shares.rest(int(keys[0]))
    # What compaction has taken from a partition may all have been one other key's.
    removed = np.bincount(traffic.partitions, amounts * (traffic.written / traffic.weights - 1))
    removed[traffic.partitions[np.argmax(traffic.keys == keys[0])]] = 0
    removed = removed.clip(0)
    rest = rest._replace(total=rest.total + removed.sum())
    if (least := share_bound(top[0], rest, -SURE)) < too_much:
        return []
    if beside_keyless and len(keys) == shares.keys:
        top.append(Amount(0, 0))
    for leaders, (more, fewer) in enumerate(pairwise(top), 1):
        fewer = fewer._replace(total=fewer.total + removed.max())
        steep = more.total >= _CLIFF * fewer.total
        if steep and share_bound(more, fewer, -SURE) > _SURE_CLIFF / (_SURE_CLIFF + 1):
            return [int(key) for key in keys[:leaders]]
    if least > max(dominant, 2 / shares.keys):
        return [int(keys[0])]
    # Under Zipf's law, no three keys that are about as busy have so much.
    level = [each for each in top if each.total >= _LEVEL * top[0].total]
    together = Amount(*map(sum, zip(*level, strict=True)))
    others = rest._replace(total=rest.total + top[0].total - together.total)
    if (
        _FEWEST_LEADERS <= len(level) < len(top)
        and share_bound(together, others, -SURE) > _DOMINANT
    ):
        return [int(key) for key in keys[: len(level)]]
    return []


def _lately_hot(traffic: SampledTraffic, amounts: Floats) -> tuple[list[int], int | None]:
    """Returns the keys that have become hot in the last minutes, and when they did."""
    if (newest := traffic.newest) is None or len(amounts) < 3 * _LEAST_RECORDS:
        return [], None
    for minutes in _RECENT_MINUTES:
        recent = traffic.times > newest - minutes * 60_000
        # Records that a transaction holds back would make the others' shares look larger.
        if recent.all() or 10 * traffic.sample.extent.held.sum() > traffic.weights[recent].sum():
            continue
        if keys := _hot(traffic, amounts * recent, _NEWLY_DOMINANT):
            rows = traffic.in_time_order
            theirs = amounts * np.isin(traffic.keys, keys)
            shares = (theirs[each].sum() / (amounts[each].sum() or 1) for each in (recent, ~recent))
            # The onset is where the keys' running excess over the middle share is lowest.
            excess = np.cumsum((theirs - amounts * sum(shares) / 2)[rows])
            onset = int(traffic.times[rows[min(int(excess.argmin()) + 1, len(rows) - 1)]])
            if _is_new(traffic, amounts, keys, onset, newest):
                return keys, onset
    return [], None


def _is_new(
    traffic: SampledTraffic, amounts: Floats, keys: list[int], onset: int, newest: int
) -> bool:
    """Whether the keys stay busy from the onset, and are not just the latest to take a turn."""
    after, own = traffic.times >= onset, np.isin(traffic.keys, keys)
    earlier = traffic.in_time_order[: np.count_nonzero(~after)]
    if (
        newest - onset < _LEAST_MILLIS
        or min(int(np.sum(own & after)), len(earlier) // 2) < _LEAST_RECORDS
    ):
        return False
    thirds = (traffic.times[after] - onset) * 3 // (newest + 1 - onset)
    theirs, totals = (np.bincount(thirds, each[after], 3) for each in (amounts * own, amounts))
    if (theirs <= totals * theirs.sum() / totals.sum() / 3).any():
        return False
    first = amounts[after & (traffic.keys == keys[0])].sum() / totals.sum()
    weights = np.cumsum(traffic.weights[earlier])
    count = min(weights[-1] // traffic.weights[after].sum(), len(earlier) // _WINDOW_RECORDS)
    count = int(np.clip(count, 2, _WINDOWS))
    for rows in np.split(earlier, weights.searchsorted(np.arange(1, count) * weights[-1] / count)):
        busiest = np.bincount(traffic.keys[rows] + 1, amounts[rows])[1:].max(initial=0)
        if _STEP * busiest > first * amounts[rows].sum():
            return False
    return True


def _finding(traffic: SampledTraffic, unit: str, keys: list[int], onset: int | None) -> Finding:
    own, whole = np.isin(traffic.keys, keys), traffic.amounts[unit]
    amounts = whole if onset is None else whole * (traffic.times >= onset)
    share = "about " * traffic.sample.sliced + percent(amounts[own].sum() / amounts.sum())
    text = f"{traffic.key_name(keys[0])} is {share} of the {unit}"
    if len(keys) > 1:
        text = f"{len(keys)} keys are {share} of the {unit}"
    if onset is not None:
        text += f" since {traffic.clock_text(onset)}"
        text += f" ({percent(whole[own].sum() / whole.sum())} of the whole span)"
    if len(keys) > 1 and traffic.key_text(keys[0]) is not None:
        text += f", led by {traffic.key_name(keys[0])}"
    homes = np.unique(traffic.partitions[own & (amounts > 0)])
    load = f"{traffic.loads(amounts)[homes].mean():.1f}× the mean"
    if len(homes) == 1:
        text += f"; {'its' if len(keys) == 1 else 'their'} partition, {homes[0]}, takes {load}"
    elif len(homes) <= len(keys) < traffic.count:
        text += f"; their partitions take {load}"
    return Finding("hot_key", text, None if onset is None else to_datetime(onset))
