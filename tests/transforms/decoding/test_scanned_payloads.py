"""Large batches of JSON go through the compiled scanner, and give what small ones give."""

import json
import random

import pyarrow as pa
import pytest

from beam_moments.transforms.decoding.formats import payloads
from beam_moments.transforms.decoding.json.scanner import JsonScanner
from beam_moments.transforms.decoding.kafka_records import KafkaDecoder, RecordFormats
from beam_moments.transforms.decoding.selection import Selection
from tests.transforms.decoding.batches import column_of, keys_of, payload_batch

ODD = [
    None,
    b"",
    b"\n",
    b"null",
    b"[1]",
    b"\0\0\0\0\1" + b'{"user":"framed"}',
    b'\xef\xbb\xbf{"user":"marked"}',
    b'{"user":"ends a line"}\n',
    b'{"user":"two"}\n{"user":"lines"}',
    b'{"user":"and"}\nx',
    b'{\n  "user": "pretty"\n}',
    b'{"user":"cut',
    b'{"user":"tab\there"}',
    b'{"user":"a\\u00e9\\"b"}',
    b'{"user":"","n":true,"at":""}',
    b'{"user":1.50,"n":1e2,"at":1700000000.5}',
    b'{"user":-0,"n":"7","at":"2024-01-31"}',
    b'{"user":123456789012345678901234567890,"n":-1,"at":null}',
    b'{"user":[1,2],"geo":"{\\"city\\":\\"inside\\"}"}',
    b'{"user":"first","user":"last"}',
    b'{"user":"beside","note":"\xff"}',
    b'{"geo.city":"dotted","user":{"a":1}}',
]


def records(odd):
    generator, values = random.Random(1), []
    for number in range(1500):
        user = "é" * generator.randrange(3) + "u" * generator.randrange(30)
        record = {"note": "x" * (number % 19), "user": user, "geo": {"city": number % 7}}
        record |= {"n": number, "at": 1_700_000_000_000 + number}
        plain = json.dumps(record, ensure_ascii=False).encode()
        values.append(generator.choice(odd) if number % 4 == 1 else plain)
    return values


def decoded(values, size):
    selection = Selection(("user", "geo.city"), weight="n", time_field="at")
    decode = KafkaDecoder(selection, RecordFormats())
    decode(payload_batch(value=values[:1]))
    starts = range(0, len(values), size)
    batches = [decode(payload_batch(value=values[at : at + size])) for at in starts]
    columns = [column_of(batches, name) for name in ("weight", "timestamp", "undecodable")]
    return list(zip(keys_of(batches), keys_of(batches, 1), *columns, strict=True))


@pytest.fixture
def scans(monkeypatch):
    sizes, scan = [], JsonScanner.of_records
    monkeypatch.setattr(JsonScanner, "of_records", lambda s, r: sizes.append(len(r)) or scan(s, r))
    return sizes


@pytest.mark.parametrize("odd", [ODD, [b'{"user":"\xff","n":1}']], ids=["odd", "not UTF-8"])
def test_the_size_of_a_batch_changes_nothing(scans, odd):
    values = records(odd)
    whole = decoded(values, len(values))
    assert whole == decoded(values, 100)
    assert scans == [len(values)]
    assert [row[0] for row in whole[::4]] == [json.loads(v)["user"] for v in values[::4]]


def test_a_fault_is_reported_at_its_own_record(caplog):
    values = records([b'{"user":"fine","n":1,"at":1700000000000}'])
    values[1234] = b'{"user":'
    batch = payload_batch(value=values).append_column("offset", pa.array(range(len(values))))
    decode = KafkaDecoder(Selection(("user",)), RecordFormats())
    decode(batch[:1])
    decode(batch)
    assert "offset 1234: the value is not JSON" in caplog.text


def test_records_that_are_seldom_plain_are_seldom_scanned(scans, monkeypatch):
    monkeypatch.setattr(payloads, "_WORTH_SCANNING", 10)
    assert {
        row[0] for row in decoded([b'{"user":"\\u00e9","n":1,"at":0,"geo":{"city":1}}'] * 300, 10)
    } == {"é"}
    assert len(scans) == 2
