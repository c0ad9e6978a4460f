"""Events, and what plain Python makes of them."""

import json
import random

from beam_moments.pipelines.explain.sample import Span
from beam_moments.transforms.decoding.conditions import Condition
from beam_moments.transforms.windows.slicing import AFTER_ALL, BEFORE_ALL
from tests.topics import YESTERDAY

START = YESTERDAY
EVER = [Span(BEFORE_ALL, AFTER_ALL)]


def seconds(start, end):
    return Span(START + 1000 * start, START + 1000 * end)


SPANS = [seconds(50, 200), seconds(200, 350)]
# Each with its meaning.
CAUSES = {
    (): lambda event: True,
    ("kind=buy",): lambda event: event["kind"] == "buy",
    ("kind=", "n>=3"): lambda event: event["kind"] is None and event["n"] >= 3,
    ("user~^u1",): lambda event: event["user"].startswith("u1"),
}


def events(count=400):
    """One a second."""
    choose = random.Random(1).choice
    return [
        {
            "t": START + 1000 * at,
            "user": f"u{choose(range(30))}",
            "kind": choose(["buy", "view", None]),
            "n": choose(range(6)),
        }
        for at in range(count)
    ]


def timed(*records):
    return [{"t": START + 1000 * at, **record} for at, record in enumerate(records)]


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records).encode()


def within(span, records):
    return [record for record in records if span.start <= record["t"] < span.end]


def conditions(*causes):
    return [tuple(map(Condition.parse, cause)) for cause in causes]


def texts(sample):
    return {name: values.to_pylist() for name, values in sample.fields.items()}


def estimates(sample, spans, causes):
    """What `count` gives, as the sample has it."""

    def estimate(span, cause):
        rows = span.holds(sample.times)
        for condition in cause:
            rows &= condition.holds(sample.fields[condition.field])
        return (sample.weights / sample.chances)[rows].sum()

    return [[estimate(span, cause) for span in spans] for cause in causes]
