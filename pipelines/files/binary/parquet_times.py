"""Parquet's INT96 times. Spark and Hive write UTC instants so, and Arrow gives them no zone."""

from itertools import islice

import pyarrow as pa
from pyarrow.parquet import ParquetFile

from beam_moments.transforms.decoding.columns.buffers import leaf_types, with_leaves


def utc_leaves(file: ParquetFile, columns: list[str]) -> dict[str, list[bool]]:
    """For each of these columns that holds INT96 instants, which of its leaves are such."""
    is_utc = [file.schema.column(leaf).physical_type == "INT96" for leaf in range(len(file.schema))]
    if not any(is_utc):
        return {}
    flags = iter(is_utc)
    found = {it.name: list(islice(flags, len(leaf_types(it.type)))) for it in file.schema_arrow}
    return {name: found[name] for name in columns if any(found[name])}


def with_zones(batch: pa.RecordBatch, leaves: dict[str, list[bool]]) -> pa.RecordBatch:
    for name, is_utc in leaves.items():
        position = batch.schema.get_field_index(name)
        batch = batch.set_column(position, name, _in_utc(batch.column(position), is_utc))
    return batch


def _in_utc(values: pa.Array, is_utc: list[bool]) -> pa.Array:
    flags = iter(is_utc)
    return values.view(
        with_leaves(values.type, lambda it: pa.timestamp(it.unit, "UTC") if next(flags) else it)
    )
