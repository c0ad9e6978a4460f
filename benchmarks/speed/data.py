"""The keys and records that every side is given."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from confluent_kafka import Producer

START = 1_700_000_040_000
MINUTES = 10
PARTITIONS = 4
GROUPS = 1_000


def zipf_ids(count: int, exponent: float = 1.1, keys: int | None = None) -> np.ndarray:
    """By default over as many possible keys as there are records."""
    weights = np.cumsum(np.arange(1, (keys or count) + 1) ** -float(exponent))
    return np.searchsorted(weights / weights[-1], np.random.default_rng(1).random(count))


def site_ids(count: int, groups: int = GROUPS) -> np.ndarray:
    """Each record's group. They are equally busy."""
    return np.random.default_rng(2).integers(groups, size=count)


def as_keys(ids: np.ndarray) -> pa.Array:
    """Strings of 13 bytes."""
    return pc.binary_join_element_wise(
        "user-", pc.utf8_lpad(pa.array(ids).cast(pa.string()), 8, "0"), ""
    )


def fill(brokers: str, topic: str, ids: np.ndarray, *, bulky: bool) -> None:
    """Records with a key and 100 bytes of JSON, spread evenly over ten minutes.

    Bulky ones have 500 bytes, and come in zstd batches of 30.
    """
    batching = {"compression.type": "zstd", "batch.num.messages": 30} if bulky else {}
    noise = np.random.default_rng(3).bytes(2**16).hex().encode()
    producer = Producer(
        {"bootstrap.servers": brokers, "enable.idempotence": True, "linger.ms": 50, "log_level": 0}
        | batching
    )
    sites = site_ids(len(ids)).tolist()
    for i, user in enumerate(ids.tolist()):
        key = b"user-%08d" % user
        value = (
            b'{"user":"%s","site":"s%03d","id":"e%09d","path":"/shop/items/list","status":200,"ms":17}'
            % (key, sites[i], i)
        )
        if bulky:
            value = b'%s,"note":"%s"}' % (value[:-1], noise[(at := i * 397 % 2**16) : at + 390])
        producer.produce(
            topic, value, key, i % PARTITIONS, timestamp=START + i * MINUTES * 60_000 // len(ids)
        )
        if i % 50_000 == 0:
            producer.flush()
    producer.flush()
