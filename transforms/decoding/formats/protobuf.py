"""Protobuf messages in Schema Registry's framing, as dictionaries."""

import base64
import importlib
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC
from functools import cache
from typing import Any

# Imported for its effect: it loads Confluent's own types, which the registry does not serve.
import confluent_kafka.schema_registry.protobuf  # noqa: F401
import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from beam_moments.transforms.decoding.columns.values import OUT_OF_RANGE, WrappedValue

Convert = Callable[[Any], Any]


class ProtobufDecoder:
    """Decodes the messages of one file. Files come as the registry serializes them, in base64."""

    def __init__(self, schema: str, imports: Mapping[str, str]) -> None:
        self._pool = descriptor_pool.DescriptorPool()
        self._added: set[str] = set()
        # The string fields, which the pool takes for bytes. Otherwise one that is not UTF-8
        # would fail its whole message.
        self._strings: set[str] = set()
        for name, imported in imports.items():
            self._add(name, _from_base64(imported))
        self._file = self._add("<schema>", _from_base64(schema))
        self._class_at = cache(self._find_class)
        self._converter = cache(self._message_converter)

    def __call__(self, body: bytes) -> Any:
        # The framing goes on with the position of the message's type in the file.
        count, start = _zigzag(body, 0)
        if not 0 <= count <= len(body):
            raise ValueError("bad message index")
        indexes = []
        for _ in range(count):
            index, start = _zigzag(body, start)
            indexes.append(index)
        message_class, convert = self._class_at(tuple(indexes) or (0,))
        return convert(message_class.FromString(body[start:]))

    def _add(self, name: str, serialized: bytes) -> Any:
        file = descriptor_pb2.FileDescriptorProto.FromString(serialized)
        file.name = name
        for dependency in file.dependency:
            if dependency not in self._added:
                self._add(dependency, _well_known(dependency))
        if name not in self._added:
            if file.syntax in ("proto3", "editions"):
                self._strings_to_bytes(file.package, file.message_type)
            self._pool.Add(file)
            self._added.add(name)
        return file

    def _strings_to_bytes(self, scope: str, messages: Any) -> None:
        for message in messages:
            name = f"{scope}.{message.name}".lstrip(".")
            self._strings_to_bytes(name, message.nested_type)
            for field in message.field:
                is_map_key = message.options.map_entry and field.name == "key"
                if field.type == field.TYPE_STRING and not is_map_key:
                    field.type = field.TYPE_BYTES
                    self._strings.add(f"{name}.{field.name}")

    def _find_class(self, indexes: tuple[int, ...]) -> tuple[Any, Convert]:
        if min(indexes) < 0:
            raise ValueError("bad message index")
        name, siblings = self._file.package, self._file.message_type
        for index in indexes:
            name, siblings = f"{name}.{siblings[index].name}", siblings[index].nested_type
        descriptor = self._pool.FindMessageTypeByName(name.lstrip("."))
        return message_factory.GetMessageClass(descriptor), self._converter(descriptor)

    def _message_converter(self, descriptor: Any) -> Convert:
        if descriptor.full_name == "google.protobuf.Timestamp":
            return _to_datetime
        if descriptor.file.name == "google/protobuf/wrappers.proto":
            convert = self._value_converter(descriptor.fields[0])
            return lambda message: convert(message.value)
        fields = [
            (each.name, each.has_presence, self._field_converter(each))
            for each in descriptor.fields
        ]

        def as_dict(message: Any) -> dict[str, Any]:
            """A field without presence that was not sent has its default, as zeros are not sent."""
            return {
                name: None
                if optional and not message.HasField(name)
                else convert(getattr(message, name))
                for name, optional, convert in fields
            }

        if descriptor.file.name == "google/protobuf/struct.proto":
            return lambda message: _with_meaning(as_dict(message))
        return as_dict

    def _field_converter(self, field: Any) -> Convert:
        if field.message_type is not None and field.message_type.GetOptions().map_entry:
            convert = self._value_converter(field.message_type.fields_by_name["value"])
            return lambda entries: {str(key): convert(entries[key]) for key in entries}
        convert = self._value_converter(field)
        repeated = field.is_repeated if hasattr(field, "is_repeated") else field.label == 3
        return (lambda items: [convert(item) for item in items]) if repeated else convert

    def _value_converter(self, field: Any) -> Convert:
        if field.message_type is not None:
            # Looked up late, because a message may hold its own type.
            return lambda message: self._converter(message.DESCRIPTOR)(message)
        if field.enum_type is not None:
            names = {value.number: value.name for value in reversed(field.enum_type.values)}
            return lambda number: names.get(number, number)
        if field.type == field.TYPE_FLOAT:
            return lambda number: float(str(np.float32(number)))
        return _text if field.full_name in self._strings else lambda value: value


def _with_meaning(message: dict[str, Any]) -> WrappedValue:
    """A Struct, ListValue or Value, with the JSON that it stands for."""
    name = next((name for name, each in message.items() if each is not None), "null_value")
    value = message[name]
    if name == "fields":
        value = {key: each.meaning for key, each in value.items()}
    elif name == "values":
        value = [each.meaning for each in value]
    elif type(value) is WrappedValue:
        value = value.meaning
    elif name == "number_value" and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    return WrappedValue(message, None if name == "null_value" else value)


def _text(data: bytes) -> str:
    return data.decode(errors="surrogateescape")


def _to_datetime(message: Any) -> Any:
    try:
        return message.ToDatetime(UTC)
    except (ValueError, OverflowError):
        return OUT_OF_RANGE


def _from_base64(schema: str) -> bytes:
    try:
        return base64.b64decode("".join(schema.split()), validate=True)
    except ValueError:
        raise ValueError(
            "the registry sent the .proto source, ignoring format=serialized, "
            "and only the compiled form can be read"
        ) from None


def _well_known(name: str) -> bytes:
    """A file that a registry has built in, and so does not serve."""
    if re.fullmatch(r"google(/\w+)+\.proto", name):
        with suppress(ImportError):
            importlib.import_module(name.removesuffix(".proto").replace("/", ".") + "_pb2")
    # Older releases of confluent-kafka have the registry's confluent/type/ as confluent/types/.
    for known_as in (name, name.replace("confluent/type/", "confluent/types/")):
        with suppress(KeyError):
            return bytes(descriptor_pool.Default().FindFileByName(known_as).serialized_pb)
    raise ValueError(f"it imports {name}, which is not among its references")


def _zigzag(data: bytes, position: int) -> tuple[int, int]:
    """The signed variable-length integer at a position, and the position after it."""
    number = 0
    for length, byte in enumerate(data[position : position + 5]):
        number |= (byte & 0x7F) << 7 * length
        if byte < 0x80:
            return (number >> 1) ^ -(number & 1), position + length + 1
    raise ValueError("bad message index")
