"""The groups of the chosen window, side by side."""

from collections.abc import Iterable
from typing import Any

from beam_moments.pipelines.dashboard.page.address import Address
from beam_moments.pipelines.dashboard.page.charts import point
from beam_moments.pipelines.stored.stretches import MEASURES, Stretch
from beam_moments.transforms.rows.row import Row

MAX_GROUPS = 50
_BUSIEST_FIRST = "-records"


def groups_table(rows: dict[str | None, Row], address: Address) -> dict[str, Any]:
    """Searches and sorts all groups, and returns the first few."""
    sort, column, sign = address.order(("name", *MEASURES), _BUSIEST_FIRST)
    found = in_order_of_name(g or "" for g in rows if address.find in (g or "").casefold())

    def rank(group: str) -> tuple[bool, float]:
        if column == "records":
            return False, sign * rows[group].records
        value = Stretch.of(rows[group]).values[MEASURES.index(column)]
        return value is None, sign * ((value and value[0]) or 0)

    ordered = found[::sign] if column == "name" else sorted(found, key=rank)
    return {
        "count": len(rows),
        "matching": len(found),
        "records": sum(row.records for row in rows.values()),
        "sort": sort,
        "shown": [_line(rows[group]) for group in ordered[:MAX_GROUPS]],
    }


def in_order_of_name(groups: Iterable[str]) -> list[str]:
    """Numbers come first, and by their value."""
    return sorted(groups, key=lambda group: (len(group) if group.isdecimal() else 1e9, group))


def _line(row: Row) -> dict[str, Any]:
    key = row.top[0].key if row.top else None
    return {"group": row.group, "key": key, **point([Stretch.of(row)])}
