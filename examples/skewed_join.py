"""Joins orders to their customers, and spreads the hot keys so that no group is large.

    python examples/skewed_join.py [BEAM OPTIONS]

A plain CoGroupByKey sends all the orders of one customer to one worker. So it does with all the
guests' orders, whose customer is None. Here a Profile counts the keys first. A hot key's orders
are then divided among several groups, and its customer is copied to each of them.
"""

import math
import random
import sys
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from beam_moments.transforms import ProfileFn
from beam_moments.transforms.sketches import Profile

ORDERS_PER_GROUP = 500


def made_up_orders() -> list[tuple[int | None, int]]:
    """Returns (customer, order number) pairs. Guests place 30% of them, and one customer 20%."""
    draw = random.Random(0)
    customers = (
        draw.choices([None, 7, draw.randrange(50_000)], [3, 2, 5])[0] for _ in range(24_000)
    )
    return [(customer, number) for number, customer in enumerate(customers)]


def made_up_customers() -> list[tuple[int, str]]:
    return [(customer, f"name {customer}") for customer in range(7, 50_000, 10)]


def groups_for(key: int | None, profile: Profile) -> int:
    return max(math.ceil(profile.count(key).value / ORDERS_PER_GROUP), 1)


def to_one_group(pair: tuple[int | None, int], profile: Profile) -> tuple[Any, int]:
    key, order = pair
    # Not a random choice, so that a bundle that is retried makes the same one.
    return (key, order % groups_for(key, profile)), order


def to_every_group(pair: tuple[int, str], profile: Profile) -> Iterator[tuple[Any, str]]:
    key, name = pair
    for group in range(groups_for(key, profile)):
        yield (key, group), name


def spread_groups(orders: beam.PCollection, customers: beam.PCollection) -> beam.PCollection:
    """Returns what CoGroupByKey would, with each key paired with the number of its group."""
    counted = orders | beam.Keys() | beam.CombineGlobally(ProfileFn().partial())
    profile = beam.pvalue.AsSingleton(counted)
    return (
        orders | beam.Map(to_one_group, profile),
        customers | beam.FlatMap(to_every_group, profile),
    ) | "Spread" >> beam.CoGroupByKey()


def left_join(_key: Any, group: tuple[list[int], list[str]]) -> list[tuple[int, str | None]]:
    orders, names = group
    return [(order, name) for order in orders for name in names or [None]]


def describe(groups: beam.PCollection, title: str) -> None:
    rows = groups | f"{title} rows" >> (
        beam.FlatMapTuple(left_join) | beam.combiners.Count.Globally()
    )
    sizes = groups | f"{title} sizes" >> beam.MapTuple(lambda _, group: len(group[0]))
    (
        sizes
        | f"{title} largest" >> beam.CombineGlobally(max).without_defaults()
        | f"{title} report"
        >> beam.Map(
            lambda most, rows: print(f"{title}: {rows:,} rows, largest group {most:,}"),
            beam.pvalue.AsSingleton(rows),
        )
    )


def main(*beam_options: str) -> None:
    with beam.Pipeline(options=PipelineOptions(beam_options)) as pipeline:
        orders = pipeline | "Orders" >> beam.Create(made_up_orders())
        customers = pipeline | "Customers" >> beam.Create(made_up_customers())
        describe((orders, customers) | "Plain" >> beam.CoGroupByKey(), "plain")
        describe(spread_groups(orders, customers), "spread")


if __name__ == "__main__":
    main(*sys.argv[1:])
