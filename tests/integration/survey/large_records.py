"""Large records that compress about 300 times."""

import random


def send_large(broker, count, size):
    """Returns a new topic that holds so many records of this size."""
    topic, noise = broker.topic(6), random.Random(0)
    records = (
        {"key": f"user-{n}", "value": noise.randbytes(size // 300).ljust(size, b"x")}
        for n in range(count)
    )
    settings = {"message.max.bytes": 10**8, "queue.buffering.max.kbytes": 200_000}
    broker.send(topic, records, **{"compression.type": "zstd"}, **settings)
    return topic
