"""Where rows go. `write` returns only once they are delivered, so progress can then be saved."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path

import msgspec

from beam_moments.pipelines.outputs.json_lines import json_lines, print_json
from beam_moments.pipelines.outputs.row_files import appending, replacing
from beam_moments.pipelines.outputs.table import TerminalTable
from beam_moments.pipelines.settings.choices import Destinations
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.kafka.client.settings import ClientSettings
from beam_moments.transforms.rows.row import Row
from beam_moments.transforms.text.names import printable_json

_ROWS_AT_ONCE = 200

Write = Callable[[Sequence[Row]], None]


class Outputs:
    def __init__(self, writers: list[Write]) -> None:
        self.writers = writers

    def troubles(self) -> list[str]:
        """Returns the reasons why delivery is stalled now. Thread-safe."""
        topics = (write for write in self.writers if isinstance(write, _Topic))
        return [trouble for topic in topics if (trouble := topic.writer.held_up)]

    def write(self, rows: Sequence[Row]) -> None:
        for write in self.writers if rows else ():
            write(rows)

    def write_all(self, rows: Iterable[Row]) -> None:
        """Writes rows in batches, since with their sketches they may not all fit in memory."""
        coming = iter(rows)
        while batch := list(islice(coming, _ROWS_AT_ONCE)):
            self.write(batch)


def to_message(row: Row) -> tuple[bytes, bytes]:
    """Returns a row's Kafka message, keyed by identity so that compaction keeps its last copy."""
    return msgspec.json.encode(row.identity), printable_json(row.to_json())


def _check(destinations: Destinations, sources: Sequence[str]) -> None:
    for topic in destinations.topics:
        if not topic or topic in sources:
            raise UsageError(f"--output kafka:{topic} needs a topic that is not being read")
    for name in destinations.local:
        if name == "-":
            continue
        if Path(name).suffix.lower() not in (".jsonl", ".ndjson", ".json"):
            raise UsageError(f"--output {name!r} is not -, a .jsonl file or kafka:TOPIC")
        if any(Path(name).resolve() == Path(source).resolve() for source in sources):
            raise UsageError(f"--output {name} is also being read: choose another file")


@contextmanager
def open_outputs(
    destinations: Destinations,
    sources: Sequence[str],
    *,
    append: bool = False,
    topics: bool = True,
    give_up: Callable[[], bool] = lambda: False,
) -> Iterator[Outputs]:
    """Opens the outputs. Files are appended to with `append`, or else replaced on success."""
    _check(destinations, sources)
    with ExitStack() as stack:
        # The terminal comes last: what it shows has been delivered everywhere else.
        writers: list[Write] = [
            _Topic(t, destinations.kafka.client(), give_up) for t in destinations.topics if topics
        ]
        names = destinations.local
        writers += [stack.enter_context(_file(Path(n), append)) for n in names if n != "-"]
        if "-" in names:
            writers.append(print_json if destinations.json else _table(destinations))
        yield Outputs(writers)


def _table(destinations: Destinations) -> Write:
    table, only = TerminalTable(weighted=destinations.weighted), destinations.tabled_source

    def write(rows: Sequence[Row]) -> None:
        if shown := [row for row in rows if only in (None, row.source)]:
            table.write(shown)

    return write


class _Topic:
    def __init__(self, topic: str, client: ClientSettings, give_up: Callable[[], bool]) -> None:
        from beam_moments.transforms.kafka.client.cluster import Cluster
        from beam_moments.transforms.kafka.client.writer import KafkaWriter

        Cluster(client).connect()
        self.writer = KafkaWriter(topic, client, give_up)

    def __call__(self, rows: Sequence[Row]) -> None:
        for row in rows:
            self.writer.send(*to_message(row))
        self.writer.flush()


@contextmanager
def _file(path: Path, append: bool) -> Iterator[Write]:
    with (appending if append else replacing)(path) as write:
        yield lambda rows: write(json_lines(rows))
