"""Records as Confluent's own serializers write them."""

import json

from confluent_kafka.schema_registry import SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext

ID_IN_HEADER = {"schema.id.serializer": header_schema_id_serializer}


def serializer(url, kind, schema, conf=None):
    """`schema` is a message class for Protobuf, and otherwise a dict or a `Schema`."""
    client = SchemaRegistryClient({"url": url})
    schema = json.dumps(schema) if isinstance(schema, dict) else schema
    if kind == "avro":
        return AvroSerializer(client, schema, conf=conf)
    return {"json": JSONSerializer, "protobuf": ProtobufSerializer}[kind](schema, client, conf=conf)


def serialized(topic, **sides):
    """Returns arguments for `Producer.produce`. A key or value is a serializer and its input."""
    record = {"headers": []}
    for side, (serialize, value) in sides.items():
        record[side] = serialize(value, SerializationContext(topic, side, record["headers"]))
    return record
