"""What one would write instead. Run as: peers NAME BROKERS TOPIC RECORDS. It prints an answer."""

import sys
from collections import Counter
from collections.abc import Iterator

import msgspec
from confluent_kafka import Consumer, TopicPartition


class Event(msgspec.Struct):
    user: str


def batches(brokers: str, topic: str, records: int) -> Iterator[list]:
    """With the settings that suit our reader, so that the limit is not an easy one."""
    tuned = {
        "fetch.queue.backoff.ms": 10,
        "fetch.wait.max.ms": 100,
        "enable.auto.offset.store": False,
    }
    consumer = Consumer(
        {"bootstrap.servers": brokers, "group.id": "peer", "enable.auto.commit": False, **tuned}
    )
    partitions = consumer.list_topics(topic).topics[topic].partitions
    consumer.assign([TopicPartition(topic, number, 0) for number in partitions])
    while records:
        messages = consumer.consume(min(2000, records), 1)
        records -= len(messages)
        yield messages
    consumer.close()


def bare_keys(*source) -> int:
    count = 0
    for messages in batches(*source):
        for message in messages:
            if message.error() is None:
                message.key()
                message.timestamp()
        count += len(messages)
    return count


def bare_json(*source) -> int:
    count, decode = 0, msgspec.json.Decoder(Event).decode
    for messages in batches(*source):
        for message in messages:
            if message.error() is None:
                decode(message.value()).user  # noqa: B018
                message.timestamp()
        count += len(messages)
    return count


def counter(*source) -> int:
    """The sum over the minutes of their distinct keys."""
    windows: dict[int, Counter] = {}
    for messages in batches(*source):
        for message in messages:
            if message.error() is None:
                minute = message.timestamp()[1] // 60_000
                if minute not in windows:
                    windows[minute] = Counter()
                windows[minute][message.key()] += 1
    return sum(map(len, windows.values()))


def _records(_: bytes, *source) -> Iterator[tuple[bytes, float]]:
    for messages in batches(*source):
        yield from ((message.key(), message.timestamp()[1] / 1000) for message in messages)


def beam_per_record(*source) -> int:
    """The same sum, by Beam's ApproximateUnique."""
    import tempfile
    from pathlib import Path

    import apache_beam as beam
    from apache_beam.options.pipeline_options import PipelineOptions
    from apache_beam.runners.portability.fn_api_runner.fn_runner import FnApiRunner
    from apache_beam.transforms.stats import ApproximateUniqueCombineFn

    with tempfile.TemporaryDirectory() as folder:
        with beam.Pipeline(FnApiRunner(), PipelineOptions([])) as pipeline:
            (
                pipeline
                | beam.Impulse()
                | beam.FlatMap(_records, *source)
                | beam.MapTuple(beam.window.TimestampedValue)
                | beam.WindowInto(beam.window.FixedWindows(60))
                | beam.CombineGlobally(
                    ApproximateUniqueCombineFn(4096, beam.coders.BytesCoder())
                ).without_defaults()
                | beam.Map(
                    lambda n, w=beam.DoFn.WindowParam: Path(folder, str(w.start.micros)).write_text(
                        str(n)
                    )
                )
            )
        return sum(int(path.read_text()) for path in Path(folder).iterdir())


if __name__ == "__main__":
    # By its module's name, since Beam cannot unpickle the client's classes from __main__.
    from benchmarks.speed import peers

    name, brokers, topic, records = sys.argv[1:]
    print(getattr(peers, name)(brokers, topic, int(records)))
