"""A file of any format whose records are the elements of lists."""

from collections.abc import Generator, Sequence
from contextlib import closing

from beam_moments.pipelines.files.source import Source
from beam_moments.transforms.decoding.assembly import Records
from beam_moments.transforms.decoding.batched_records import BatchedRecords
from beam_moments.transforms.decoding.paths import FieldsSeen


class ListElements(Source):
    expected = "has a list of records that can be read. Check --records."

    def __init__(self, source: Source, batched: BatchedRecords) -> None:
        self._source, self._batched = source, batched
        batched.seen.names.update(dict.fromkeys(source.columns))

    def refusal(self) -> str:
        return self._batched.describe_unseen()

    def read(self, names: Sequence[str], seen: FieldsSeen) -> Generator[Records, None, None]:
        batched = self._batched
        with closing(self._source.read([batched.path], batched.seen)) as batches:
            for parents in batches:
                lists = parents.columns[batched.path]
                if any(why.startswith("not JSON") for why in lists.faults.values()):
                    self.expected = "is whole JSON. The text may have been cut short or damaged."
                records = batched.split(lists, parents.place, names, seen)
                if records.parents is not None and len(records.parents):
                    yield records
