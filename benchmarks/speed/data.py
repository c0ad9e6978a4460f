"""The keys and records that every side is given."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from confluent_kafka import Producer

START = 1_700_000_040_000
MINUTES = 10
PARTITIONS = 4
GROUPS = 1_000


def zipf_ids(count: int) -> np.ndarray:
    """Zipf 1.1 over as many possible keys as there are records."""
    weights = np.cumsum(np.arange(1, count + 1) ** -1.1)
    return np.searchsorted(weights / weights[-1], np.random.default_rng(1).random(count))


def as_keys(ids: np.ndarray) -> pa.Array:
    """Strings of 13 bytes."""
    return pc.binary_join_element_wise(
        "user-", pc.utf8_lpad(pa.array(ids).cast(pa.string()), 8, "0"), ""
    )


def fill(brokers: str, topic: str, ids: np.ndarray) -> None:
    """Records with a key and 100 bytes of JSON, spread evenly over ten minutes."""
    producer = Producer(
        {"bootstrap.servers": brokers, "enable.idempotence": True, "linger.ms": 50, "log_level": 0}
    )
    sites = np.random.default_rng(2).integers(GROUPS, size=len(ids)).tolist()
    for i, user in enumerate(ids.tolist()):
        key = b"user-%08d" % user
        value = (
            b'{"user":"%s","site":"s%03d","id":"e%09d","path":"/shop/items/list","status":200,"ms":17}'
            % (key, sites[i], i)
        )
        producer.produce(
            topic, value, key, i % PARTITIONS, timestamp=START + i * MINUTES * 60_000 // len(ids)
        )
        if i % 50_000 == 0:
            producer.flush()
    producer.flush()
