"""What the samples are made from, so that a test can count it for itself."""

import json

KEYS = ["a", "a", "a", "b", "b", "c"]
# 2024-05-01T10:00:05Z
TIME = 1_714_557_605_000
# In pickles, a stand-in for the address of brokers that do not exist yet.
SOME_BROKERS = "127.0.0.1:00000"

ROW_OPTIONS = {
    "plain": "--field user --field user+page --estimator kmv --estimator hll",
    "grouped": "--field user --by page --weight bytes",
    "signed": "--field user --weight change --signed",
}
STATE_OPTIONS = "--field user --by page --window 1h --estimator kmv --from earliest --json"
ALERTING_OPTIONS = "--field user --window 1h --grace 1s --idle off --from earliest --json"
# By hour, a key that is half of all records.
HOT_KEYS = {12: "whale", 13: "whale", 18: "shark", 19: "shark"}
HOURLY_SCAN = "scan events.jsonl --field user --time-field time --window 1h --output hours.jsonl"


def stream(distinct, first=0):
    """Key i occurs 1 + i % 3 times, and a tenth of them are one hot key more."""
    keys = [f"k{i}" for i in range(first, first + distinct) for _ in range(1 + i % 3)]
    return keys + ["hot"] * (len(keys) // 10)


def events(distinct, first=0, hour=0):
    """Records of one hour. The last has no user."""
    return [
        {
            "time": TIME + hour * 3_600_000,
            "user": user,
            "page": f"p{i % 2}",
            "bytes": 1 + i % 5,
            "change": i % 5 - 1,
        }
        for i, user in enumerate([*stream(distinct, first), None])
    ]


def traffic(hours):
    """Records of these hours, which are steady but for HOT_KEYS."""
    return [
        {"time": TIME + hour * 3_600_000, "user": user}
        for hour in hours
        for user in [f"u{i % 50}" for i in range(300)] + [HOT_KEYS.get(hour)] * 300
        if user
    ]


def compacted_log(distinct):
    """Keys, orders and sizes, for LiveKeys. Every fifth record is a tombstone."""
    keys = stream(distinct)
    orders = list(range(len(keys)))
    return keys, orders, [None if order % 5 == 4 else 10 + order % 7 for order in orders]


def write_events(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))


def send_events(kafka, topic, records, partitions=2):
    kafka.send(
        topic,
        (
            {"key": r["user"], "value": json.dumps(r), "timestamp": r["time"]}
            | {"partition": i % partitions}
            for i, r in enumerate(records)
        ),
        **{"compression.type": "zstd"},
    )


def row_arguments(name):
    hourly = "--time-field time --window 1h --keep-sketches --json"
    return ["scan", "events.jsonl", *ROW_OPTIONS[name].split(), *hourly.split()]


def state_arguments(name, topics, kafka, folder):
    """`name` is a command, and perhaps its --each."""
    command, *each = name.split()
    # Under watch the long grace keeps the window open.
    more = ["--to", "latest", "--grace", "1d"] if command == "watch" else []
    options = [*each, *STATE_OPTIONS.split(), *more]
    return [command, *topics, "-b", kafka.brokers, "--state", folder, *options]


def alerting_arguments(topic, kafka, folder, receiver):
    options = ["--state", folder, "--notify", receiver, *ALERTING_OPTIONS.split()]
    return ["watch", topic, "-b", kafka.brokers, *options]


def report_arguments(topic, kafka):
    """The commands whose JSON is not rows. `changes` reads what HOURLY_SCAN writes."""
    return {
        "changes": ["changes", "hours.jsonl", "--json"],
        "survey": ["survey", topic, "-b", kafka.brokers, "--from", "earliest", "--json"],
        "survey --fields": ["survey", "events.jsonl", "--fields", "--json"],
    }
