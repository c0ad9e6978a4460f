"""Runs the recipes of docs/reference/inputs.md on the stream a a a b b c, in each shape."""

import json
import re
import shlex

import pytest

from tests.conftest import ROOT
from tests.pipelines.in_process import command
from tests.topics import T

PAGE = (ROOT / "docs/reference/inputs.md").read_text()
RECIPES = PAGE.partition("\n## Recipes\n")[2].partition("\n## ")[0]
COMMANDS = [
    shlex.split(line) for line in re.findall(r"(?m)^beam-moments (.*)", RECIPES.replace("\\\n", ""))
]
IDS = {"a": 1001, "b": 1002, "c": 1003}
MILLIS, TIME = 1_714_550_400_000, "2024-05-01T08:00:00Z"


def connect(name, payload):
    column = {"type": "int32", "optional": False, "default": 0, "field": "id"}
    schema = {"type": "struct", "fields": [column] * 3, "optional": False, "name": name}
    return json.dumps({"schema": schema, "payload": payload}, separators=",:")


def change(user):
    after = {"id": IDS[user], "email": user, "joined": 19_844}
    payload = {"before": None, "after": after, "source": {"ts_ms": MILLIS}, "op": "u"}
    return {
        "key": connect("shop.public.customers.Key", {"id": IDS[user]}),
        "value": connect("shop.public.customers.Envelope", payload),
    }


def attributes(user):
    return {"specversion": "1.0", "type": "click", "source": "/web", "id": user, "time": TIME}


def structured_event(user):
    return {"value": json.dumps({**attributes(user), "data": {"user": user}})}


def binary_event(user):
    headers = {f"ce_{name}": value for name, value in attributes(user).items()}
    return {"value": json.dumps({"user": user}), "headers": headers}


def dumped(user):
    place = {"topic": "orders", "partition": 0, "offset": 0, "tstype": "create", "ts": MILLIS}
    return json.dumps({**place, "key": user, "payload": json.dumps({"user": user})})


@pytest.fixture(scope="module")
def sources(kafka, tmp_path_factory):
    """What stands for each name in the page."""
    dump = tmp_path_factory.mktemp("recipes") / "orders.jsonl"
    dump.write_text("\n".join(map(dumped, T)))
    names = {"localhost:9092": kafka.brokers, "orders.jsonl": dump}
    shapes = {
        "shop.public.customers": change,
        "events": structured_event,
        "binary-events": binary_event,
    }
    for name, record in shapes.items():
        names[name] = kafka.topic()
        kafka.send(names[name], map(record, T))
    return names


def test_a_debezium_topic_with_no_options_shows_its_hot_keys_by_their_ids(sources, capfd):
    assert len(change("a")["key"]) > 200
    arguments = [sources.get(each, each) for each in COMMANDS[0]]
    done = command(capfd, *arguments)
    assert re.findall(r'"id":(\d+)\}', done.stdout)[-3:] == ["1001", "1002", "1003"]
    assert "--field @key.payload" in done.stderr
    (row,) = command(capfd, *arguments, "--json").rows
    assert [re.findall(r'"id":(\d+)', each["key"]) for each in row["top"]] == [
        [str(number)] for number in IDS.values()
    ]


# For each further command: the hottest key, the group and the start of the window.
RESULTS = [
    ('{"id":1001}', None, None),
    ("1001", None, None),
    ("a", "u", TIME),
    ("a", None, "2024-05-01T00:00:00Z"),
    ("a", "click", TIME),
    ("a", "click", TIME),
    ("/web | a", None, None),
    ("a", "0", None),
    ("a", None, TIME),
]


@pytest.mark.parametrize(("arguments", "result"), list(zip(COMMANDS[1:], RESULTS, strict=True)))
def test_a_recipe_counts_the_stream_with_no_warning(arguments, result, sources, capfd):
    done = command(capfd, *(sources.get(each, each) for each in arguments), "--json")
    (row,) = done.rows
    assert [row["estimates"][name]["value"] for name in ("f0", "f1", "f2")] == [3, 6, 14]
    assert (row["top"][0]["key"], row["group"], row["window_start"]) == result
    assert "warning" not in done.stderr
