"""Kafka records that come one to an element, as Beam's own ReadFromKafka gives them."""

from collections.abc import Collection, Sequence
from operator import itemgetter
from typing import Any

import pyarrow as pa

# Named as the columns of ReadKafkaBatches are.
Record = dict[str, Any]

_TYPES = {
    "topic": pa.string(),
    "partition": pa.int32(),
    "offset": pa.int64(),
    "key": pa.binary(),
    "value": pa.binary(),
    "headers": pa.list_(pa.struct([("key", pa.string()), ("value", pa.binary())])),
}
_PLACE = ("topic", "partition", "offset")


def as_record(element: Any) -> Record:
    """Returns the parts of a pair, a bare value, or a row that has a `value` or a `payload`."""
    if type(element) is tuple and len(element) == 2:
        return {"key": element[0], "value": element[1]}
    if element is None or isinstance(element, bytes | str):
        return {"value": element}
    row: Record = dict(element._asdict()) if hasattr(element, "_asdict") else {}
    if "value" not in row and "payload" in row:
        row["value"] = row.pop("payload")
    if "value" not in row:
        raise TypeError(
            "DecodeFields takes Arrow batches of Kafka records, (key, value) pairs, values as "
            f"bytes or text, and rows with a value or a payload, not this {type(element).__name__}"
        )
    return row


def to_batch(
    records: Sequence[Record], needed: Collection[str], wanted: Collection[str]
) -> pa.RecordBatch:
    """Returns the needed columns, and the wanted ones and the place if every record has them."""
    columns = {}
    for name in dict.fromkeys([*needed, *wanted, *_PLACE]):
        try:
            columns[name] = pa.array(list(map(itemgetter(name), records)), _TYPES[name])
        except KeyError:
            if name in needed:
                raise ValueError(
                    f"DecodeFields needs each record's {name}, which its input lacks. "
                    "ReadFromKafka gives keys, and with_metadata=True adds the rest."
                ) from None
        except pa.ArrowException as error:
            if name in needed:
                raise TypeError(
                    f"DecodeFields cannot take a record's {name}: {error}. "
                    "Read keys and values with ByteArrayDeserializer."
                ) from None
    return pa.RecordBatch.from_pydict(columns)
