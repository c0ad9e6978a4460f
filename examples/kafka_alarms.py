"""Follows a topic of JSON orders, prints its changes, and writes its rows to another topic.

    python examples/kafka_alarms.py orders moments localhost:9092 --streaming [BEAM OPTIONS]
    beam-moments dashboard moments -b localhost:9092

A record looks like {"customer": {"id": 7}, "country": "fr", "time": "2024-03-12T14:25:10Z"}.
Without --streaming, it reads the topic from its start to its end.
"""

import sys

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from beam_moments.transforms import DetectChanges, KafkaMoments, WriteToKafka


def main(topic: str, output: str, brokers: str, *beam_options: str) -> None:
    with beam.Pipeline(options=PipelineOptions(beam_options)) as pipeline:
        rows = pipeline | KafkaMoments(
            topic, brokers, fields=["customer.id"], by="country", window=60, time_field="time"
        )
        rows | WriteToKafka(output, brokers)
        rows | DetectChanges() | beam.Map(lambda change: print(change["group"], change["text"]))


if __name__ == "__main__":
    main(*sys.argv[1:])
