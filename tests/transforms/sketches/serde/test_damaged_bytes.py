"""Stored bytes come from topics and files, so reading them must be safe whatever they hold."""

import json
import math
import random
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_moments.transforms.sketches import DamagedSketchError, Estimate, Kmv, Profile, from_bytes
from tests.transforms.sketches.law_cases import for_all
from tests.transforms.sketches.streams import T, fed, zipf

FORGERIES = 400
EXTREMES = [
    *(struct.pack("<d", x) for x in (math.nan, math.inf, -1, 0, 5e-324, 1e-200, 1e139, 1e308)),
    *(struct.pack("<I", n) for n in (0, 1, 2**16, 2**31, 2**32 - 1)),
    b"\xff" * 8,
]


def sealed(data):
    return bytes(data) + struct.pack("<I", zlib.crc32(data))


def framed(kind, parameters, body):
    texts = b"".join(bytes([len(text)]) + text for text in (kind.encode(), parameters.encode()))
    return sealed(b"BMSK\x01" + texts + struct.pack("<Q", 9001) + body)


def body_start(data):
    parameters = 6 + data[5]
    return parameters + 1 + data[parameters] + 8


def samples(case):
    stream = zipf(1.0, 3000, 3000)
    sketches = [case.new(), fed(case.new(), [*T, 7, (1.5, None)]), fed(case.new(), stream)]
    sketches.append(fed(case.new(), [1, 2, 1], [2**60, 1, 1]))
    if case.new().fractions and case.takes_keys:
        sketches.append(fed(case.new(), stream, np.linspace(0.1, 9, len(stream))))
    return sorted({form for sketch in sketches for form in (sketch.to_bytes(), sketch.snapshot())})


def forged(data, draw):
    data, start = bytearray(data[:-4]), body_start(data)
    for _ in range(draw.choice([1, 1, 2, 4])):
        # Sizes and totals come first, so aim there half of the time.
        at = draw.randint(start, min(len(data), start + draw.choice([48, len(data)])))
        match draw.randrange(8):
            case 0:
                del data[at : at + draw.choice([1, 8, len(data)])]
            case 1 | 2 | 3:
                patch = draw.choice(EXTREMES)
                data[at : at + len(patch)] = patch
            case _:
                data[at : at + 1] = bytes([draw.choice([0, 1, 8, 255, draw.randrange(256)])])
    return sealed(data)


def assert_sound(output):
    for estimate in [output] if isinstance(output, Estimate) else vars(output).values():
        if isinstance(estimate, Estimate):
            assert 0 <= estimate.lower <= estimate.value <= estimate.upper, output


@for_all()
def test_every_truncation_and_every_changed_byte_is_noticed(case):
    data = fed(case.new(), T).to_bytes()
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :]):
            with pytest.raises(DamagedSketchError):
                from_bytes(damaged)


@for_all()
def test_a_body_cut_short_or_run_long_is_refused_despite_a_right_checksum(case):
    for data in samples(case):
        ends = range(body_start(data), len(data) - 4, 1 + len(data) // 50)
        for damaged in (data[:-4] + b"\0", *(data[:end] for end in ends)):
            with pytest.raises(DamagedSketchError):
                from_bytes(sealed(damaged))


@for_all()
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_forged_body_is_refused_or_gives_a_sketch_that_works(case):
    draw, originals, accepted = random.Random(0), samples(case), 0
    for _ in range(FORGERIES):
        try:
            sketch = from_bytes(forged(draw.choice(originals), draw))
        except DamagedSketchError:
            continue
        accepted += 1
        assert_sound(sketch.estimate())
        other = fed(case.new(), np.arange(10_000, 10_600))
        if isinstance(sketch, Profile):
            sketch.compare(other)
        case.merge(other, sketch)
        assert_sound(fed(other, T).estimate())
        assert fed(sketch, np.arange(600)).to_bytes()
    assert 0 < accepted < FORGERIES


@for_all()
def test_forged_parameters_are_refused_before_anything_large_is_allocated(case):
    data = fed(case.new(), np.arange(3000)).to_bytes()
    body, parameters = data[body_start(data) : -4], case.new().parameters
    assert from_bytes(framed(case.kind, json.dumps(parameters), body)).to_bytes() == data
    values = (-1, 2**31, 10**100, 1e308, math.nan, math.inf, "9", [1])
    forgeries = [{**parameters, name: value} for name in parameters for value in values]
    forgeries += [{}, [], {**parameters, "seed": 1}, {**parameters, "g": "print"}]
    for text in [*map(json.dumps, forgeries), "", "[" * 255, "é"]:
        with pytest.raises(DamagedSketchError):
            from_bytes(framed(case.kind, text, body))


def test_an_unknown_kind_is_named_beside_the_known_ones():
    with pytest.raises(DamagedSketchError, match=r"'t-digest'.*profile"):
        from_bytes(framed("t-digest", "{}", b""))


@given(st.binary(max_size=60))
def test_arbitrary_bytes_are_refused(tail):
    for data in (tail, b"BMSK" + tail, sealed(b"BMSK\x01" + tail)):
        with pytest.raises(DamagedSketchError):
            from_bytes(data)


def test_a_class_reads_its_own_bytes_and_refuses_another_kinds():
    stored = fed(Profile(), ["a", "a"]).to_bytes()
    assert Profile.from_bytes(stored).moment(3).value == 8
    with pytest.raises(ValueError, match=r"expected the bytes of Kmv, found Profile\(sample="):
        Kmv.from_bytes(stored)
