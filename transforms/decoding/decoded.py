"""The layout of a decoded batch: an Arrow record batch with a row for every record, in order.

| Column              | Type                       | Holds                                       |
|---------------------|----------------------------|---------------------------------------------|
| `key_column(i)`     | binary, or struct of these | field i; null unless counted                |
| `outcome_column(i)` | uint8                      | what became of the record, for field i      |
| `group`             | binary                     | with `by`; null if missing or undecodable   |
| `weight`            | int64, or float64          | with `weight`; finite, and 0 where bad      |
| `timestamp`         | timestamp[ms, UTC]         | null for a bad time                         |
| `undecodable`       | bool                       | with `time_field`: why the time is null     |
| `filtered`          | bool                       | with `where`: a condition does not hold     |

A record that fails a condition is FILTERED for every field, whatever else is wrong with it. It is
kept for its time, which moves the watermark, and is dropped before anything is sketched. One that
fails none, but has a condition's field undecodable, is UNDECODABLE for every field.

Where records are the elements of lists, a batch from Kafka or from Beam's elements also has
`parent` (int64): the row of the input that each came from. It rises, and skips empty lists.

From Parquet, `group` may be a dictionary array of binary values, whose dictionary has no null.

For a path with `[]`, `key_column(i)` is a list of such keys. No list is empty or holds a null.
In a composite with such a path, those parts are lists of one length, and each other part is held
once for the record. `columns.repeats.listed_keys` pairs them.

With `last_records` a batch from Kafka has three more, whatever the formats:

| `log_key` | struct of topic, partition and the key's bytes | null if the key is            |
| `offset`  | int64                                          |                               |
| `size`    | int64: the bytes of the key and the value      | null for a tombstone          |
"""

COUNTED = 0
MISSING = 1
UNDECODABLE = 2
BAD_WEIGHT = 3
FILTERED = 4

GROUP_COLUMN = "group"
WEIGHT_COLUMN = "weight"
TIMESTAMP_COLUMN = "timestamp"
UNDECODABLE_COLUMN = "undecodable"
FILTERED_COLUMN = "filtered"
PARENT_COLUMN = "parent"
LOG_KEY_COLUMN = "log_key"
OFFSET_COLUMN = "offset"
SIZE_COLUMN = "size"


def key_column(index: int) -> str:
    return f"key_{index}"


def outcome_column(index: int) -> str:
    return f"outcome_{index}"
