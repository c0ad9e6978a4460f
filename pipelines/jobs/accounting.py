"""Adds up what became of the records, and says so at the end of a run."""

from dataclasses import replace

from beam_moments.transforms.errors import RunError
from beam_moments.transforms.monitor.tally import OUTCOMES, Tally, batch_tally
from beam_moments.transforms.windows.slicing import PollResult


class RunAccounts:
    def __init__(self, fields: tuple[str, ...], *, live_keys: bool = False) -> None:
        self._live_keys = live_keys
        # What the reader saw, which is the same for every field, and what became of the rest.
        self.reader = PollResult()
        self.fields = {field: Tally() for field in fields}
        # The topics that a bounded run gave up on, and continued without.
        self.given_up: set[str] = set()

    def add_poll(self, polled: PollResult) -> None:
        self.reader.add_counts(polled)
        for index, tally in enumerate(self.fields.values()):
            for windowed in polled.windowed_batches:
                tally.add(batch_tally(windowed, index))

    def add(self, other: "RunAccounts") -> None:
        self.reader.add_counts(other.reader)
        for field, tally in self.fields.items():
            tally.add(other.fields[field])

    def tallies(self) -> dict[str, Tally]:
        reader = self.reader
        return {
            field: replace(
                tally,
                undecodable=tally.undecodable + reader.undecodable,
                bad_time=reader.bad_time,
                late=reader.late,
                filtered=reader.filtered,
            )
            for field, tally in self.fields.items()
        }

    def check_counted(self) -> None:
        """Raises if no record was counted, unless all just lack the field or are filtered."""
        tallies = self.tallies().values()
        if any(t.counted for t in tallies) or self._nothing_matched:
            return
        if any(t.read > t.missing + t.filtered for t in tallies):
            raise RunError("no record could be counted.\n" + "\n".join(self.closing_lines()))

    @property
    def _nothing_matched(self) -> bool:
        tallies = self.tallies().values()
        return all(t.filtered and t.read == t.filtered + t.undecodable for t in tallies)

    def closing_lines(self) -> list[str]:
        lines = []
        outcomes = [name for name in OUTCOMES if name != "filtered" or self.reader.filtered]
        for field, tally in self.tallies().items():
            parts = (f"{getattr(tally, name):,} {name.replace('_', ' ')}" for name in outcomes)
            label = f"{field}: " if len(self.fields) > 1 else ""
            lines.append(f"{label}{self.reader.read:,} read = {' + '.join(parts)}")
            if field == "@key" and tally.missing and not tally.counted:
                lines.append("No record has a key. To count a part of the value, use --field NAME.")
        if self.fields and self._nothing_matched:
            which = "that can be decoded " * (self.reader.read > self.reader.filtered)
            lines.append(
                f"No record {which}meets --where. To see a field's values, count it with --field."
            )
        if self.reader.tombstones and not (self._live_keys or self.reader.filtered):
            lines.append(
                f"Tombstones: {self.reader.tombstones:,}. Deleted keys count here like any other; "
                "--live-keys counts those that are alive."
            )
        if self.reader.late:
            lines.append(
                "Late records came after their window had closed; a longer --grace waits for them."
            )
        if self.reader.outside:
            lines.append(f"{self.reader.outside:,} more were outside --from and --to.")
        if self.reader.unread:
            lines.append(f"{self.reader.unread:,} offsets beyond --max-disorder were not read.")
        if self.reader.lost:
            lines.append(
                f"{self.reader.lost:,} lost: the brokers deleted them before they were read."
            )
        if names := sorted(self.given_up):
            lines.append(
                f"Topics given up, whose rows are partial or missing: {len(names):,} "
                f"({', '.join(names[:8])}{', …' * (len(names) > 8)})."
            )
        return lines
