"""Data loss reports: empty batches that tell windows of new gaps, as no later record may do so."""

from collections.abc import Iterator, Sequence

from beam_moments.transforms.kafka.reading.progress import Progress
from beam_moments.transforms.windows.coverage import Coverage
from beam_moments.transforms.windows.slicing import Gap, WindowedBatch, Windows, span_of

# Per poll, for windows that other readers may hold. A report costs state until its window closes.
MAX_REPORTS = 10_000


def loss_reports(
    progress: Progress, told: Sequence[Gap], closed: int, window_spec: Windows
) -> list[WindowedBatch]:
    """Returns a report for each window after `closed` that overlaps a gap not already `told`."""
    gaps = tuple(_without(progress.gaps, told))
    coverage = Coverage(gaps)
    ends = {end for end in progress.open_ends if coverage.is_partial(span_of(window_spec, end))}
    # One of several readers cannot know in which windows the others have records.
    room = MAX_REPORTS if progress.readers > 1 else 0
    for first, last in reversed(gaps):
        first = max(first, closed, progress.oldest)
        stop = window_spec.last_holding(last) + 1
        touched = range(max(window_spec.first_ending_after(first), stop - room), stop)
        ends.update(map(window_spec.end, touched))
        room -= len(touched)
    return [WindowedBatch(None, range(end, end + 1), end - 1, gaps=gaps) for end in sorted(ends)]


def _without(gaps: Sequence[Gap], told: Sequence[Gap]) -> Iterator[Gap]:
    told = sorted(told)
    for first, last in gaps:
        for begin, end in told:
            if begin <= last and first <= end:
                if first < begin:
                    yield first, begin - 1
                first = end + 1
        if first <= last:
            yield first, last
