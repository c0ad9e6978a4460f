"""Finds the regular expressions that many values of a field share."""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from os.path import commonprefix

import numpy as np

from beam_moments.pipelines.explain.timeline import QUARTERS
from beam_moments.transforms.decoding.columns.buffers import Integers
from beam_moments.transforms.decoding.conditions import literal_pattern

_MOST_PATTERNS = 6
# A pattern stands for at least so many values, and for this share of the records.
_LEAST_VALUES, _LEAST_SHARE = 5, 0.005
_LONGEST = 80
_DIGITS = re.compile(r"(\d+)", re.ASCII)
_WORDS = re.compile(r"([0-9A-Za-z]+)")

# A text as literal runs and patterns, in turn.
_Shape = Callable[[str], list[str]]


def likely_patterns(texts: Sequence[str | None], parts: Integers, *, grows: bool) -> list[str]:
    """Returns the patterns whose share of the texts differs most between the parts.

    Of a field that `grows` with time, no pattern depends on its digits or its length.
    """
    places: dict[str, list[int]] = defaultdict(list)
    for place, text in enumerate(texts):
        if text is not None:
            places[text[: _LONGEST + 1]].append(place)
    if len(places) < _LEAST_VALUES:
        return []
    # By plainness first: of two patterns that match the same texts, the earlier is kept.
    families = [_shapes(places, _any_digits), _prefixes(sorted(places), in_numbers=not grows)]
    if not grows:
        families.insert(1, _shapes(places, _sized_digits))
        families.append(_shapes(places, _sized_words))
    sizes = np.bincount(parts, minlength=QUARTERS + 1)
    scores: dict[frozenset[str], tuple[float, str]] = {}
    for family in families:
        for pattern, values in family:
            if len(values) < _LEAST_VALUES or (key := frozenset(values)) in scores:
                continue
            rows = [place for value in values for place in places[value]]
            if _LEAST_SHARE * len(texts) <= len(rows) < len(texts):
                counts = np.bincount(parts[rows], minlength=len(sizes))
                scores[key] = _unevenness(counts, sizes), pattern
    best = sorted(scores.values(), key=lambda scored: -scored[0])
    return [pattern for _, pattern in best[:_MOST_PATTERNS]]


def _prefixes(texts: list[str], *, in_numbers: bool) -> Iterator[tuple[str, list[str]]]:
    """Yields a pattern for each prefix at which the sorted texts branch, with its texts."""
    step = max(len(texts) // 200, _LEAST_VALUES - 1)
    prefixes = dict.fromkeys(map(commonprefix, pairwise(texts[::step])))
    prefixes[commonprefix(texts)] = None  # noqa: RUF071 (these are not paths)
    # bot-1 is often all that the picks of bot-N show, and the prefix bot- is what they share.
    words = dict.fromkeys(re.sub(r"[0-9A-Za-z]+$", "", each) for each in prefixes)
    for prefix in filter(None, words | prefixes):
        if not in_numbers and _DIGITS.search(prefix):
            continue
        start = bisect_left(texts, prefix)
        end = bisect_left(texts, prefix + "\U0010ffff", start)
        yield "^" + _literal(prefix), texts[start:end]


def _shapes(texts: Iterable[str], shape_of: _Shape) -> Iterator[tuple[str, list[str]]]:
    groups: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for text in texts:
        if len(text) <= _LONGEST:
            groups[tuple(shape_of(text))].append(text)
    for shape, values in groups.items():
        if len(values) >= _LEAST_VALUES:
            runs = (each if at % 2 else _literal(each) for at, each in enumerate(shape))
            yield f"^{''.join(runs)}$", values


def _any_digits(text: str) -> list[str]:
    runs = _DIGITS.split(text)
    runs[1::2] = [r"\d+"] * (len(runs) // 2)
    return runs


def _sized_digits(text: str) -> list[str]:
    runs = _DIGITS.split(text)
    runs[1::2] = [rf"\d{{{len(run)}}}" for run in runs[1::2]]
    return runs


def _sized_words(text: str) -> list[str]:
    runs = _WORDS.split(text)
    runs[1::2] = [f"[0-9A-Za-z]{{{len(run)}}}" for run in runs[1::2]]
    return runs


def _literal(text: str) -> str:
    return literal_pattern(text.encode(errors="surrogateescape"))


def _unevenness(counts: Integers, sizes: Integers) -> float:
    """Pearson's chi-squared, of the counts against an equal share of each part."""
    share = counts.sum() / sizes.sum()
    spread = np.maximum(sizes, 1) * share * (1 - share)
    return float(((counts - share * sizes) ** 2 / spread).sum())
