import re
import runpy
from collections import Counter

import apache_beam as beam
import duckdb
import pyarrow as pa

from tests.conftest import ROOT
from tests.transforms.engines import batch_pipeline, collected, elements_of

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "skewed_join.py"))


def table(pairs, *names):
    return pa.table(list(map(list, zip(*pairs, strict=True))), names)


def test_the_spread_join_gives_the_rows_of_a_plain_one():
    orders = EXAMPLE["made_up_orders"]()
    customers = [*EXAMPLE["made_up_customers"](), (7, "a second match")]
    with batch_pipeline() as pipeline:
        sides = elements_of(pipeline, orders), elements_of(pipeline, customers)
        rows = collected(EXAMPLE["spread_groups"](*sides) | beam.FlatMapTuple(EXAMPLE["left_join"]))

    database = duckdb.connect()
    database.register("orders", table(orders, "id", "number"))
    database.register("customers", table(customers, "id", "name"))
    expected = database.sql("SELECT number, name FROM orders LEFT JOIN customers USING (id)")
    assert Counter(rows) == Counter(expected.fetchall())


def test_the_largest_group_shrinks_from_all_the_guests_orders_to_about_the_target(capsys):
    counts = Counter(customer for customer, _ in EXAMPLE["made_up_orders"]())
    assert len(counts) > 8192, "the Profile is to estimate"
    EXAMPLE["main"]("--runner=FnApiRunner")
    printed = capsys.readouterr().out.replace(",", "")
    largest = dict(re.findall(rf"(\w+): {counts.total()} rows largest group (\d+)", printed))
    assert int(largest["plain"]) == counts[None]
    assert int(largest["spread"]) < 1.2 * EXAMPLE["ORDERS_PER_GROUP"] < counts[7]
