"""The page's address: the one value that says what is shown."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from beam_moments.transforms.text.names import shown

# Well inside the years 1 to 9999, so that the windows around a time have dates too.
_EARLIEST, _LATEST = -60 * 10**12, 250 * 10**12
_NUMBERS = ("window", "range", "from", "to", "listed")


@dataclass(frozen=True)
class Address:
    """Times are epoch milliseconds. What is None is left to the server's choice."""

    # A `ChartSeries.name`. A link that is written by hand may give a source and a field instead.
    stream: str | None = None
    source: str | None = None
    field: str | None = None
    group: str | None = None
    # A time in the window that is shown. Without it, the page follows the latest.
    window: int | None = None
    # The charts' range: a length that ends now, or its two ends.
    range: int | None = None
    since: int | None = None
    until: int | None = None
    # Text to look for, in lower case: in the groups, and in the sources and changes.
    find: str = ""
    search: str = ""
    # The column by which the groups or the sources are sorted. With a - before it, it descends.
    sort: str = ""
    # How many changes are listed.
    listed: int = 100
    # A sentence on each part that had to be ignored.
    ignored: tuple[str, ...] = ()

    def order(self, columns: Collection[str], default: str) -> tuple[str, str, int]:
        """Returns the `sort` that holds for a table of these columns, its column, and its sign."""
        sort = self.sort if self.sort.lstrip("-") in columns else default
        return sort, sort.lstrip("-"), -1 if sort.startswith("-") else 1

    @classmethod
    def of(cls, query: Mapping[str, str]) -> "Address":
        numbers, ignored = dict[str, int](), []
        for name in _NUMBERS:
            if not (text := query.get(name)):
                continue
            least, most = (1, 10**15) if name in ("range", "listed") else (_EARLIEST, _LATEST)
            if re.fullmatch(r"-?[0-9]{1,16}", text) and least <= int(text) <= most:
                numbers[name] = int(text)
            else:
                ignored.append(f"The link’s {name}, {shown(text, 40)}, cannot be read.")
        if numbers.get("from", _EARLIEST - 1) >= numbers.get("to", _LATEST + 1):
            del numbers["from"], numbers["to"]
            ignored.append("The link’s range ends before it starts.")
        return cls(
            stream=query.get("stream"),
            source=query.get("source"),
            field=query.get("field"),
            group=query.get("group"),
            window=numbers.get("window"),
            range=numbers.get("range"),
            since=numbers.get("from"),
            until=numbers.get("to"),
            find=query.get("find", "").strip().casefold(),
            search=query.get("search", "").strip().casefold(),
            sort=query.get("sort", ""),
            listed=numbers.get("listed", cls.listed),
            ignored=tuple(ignored),
        )
