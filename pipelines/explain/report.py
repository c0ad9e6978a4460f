"""Prints an explanation, as a table or as JSON."""

import shlex
import textwrap
from typing import Any

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from beam_moments.pipelines.explain.explanation import Explanation, NamedCause, Rates
from beam_moments.pipelines.explain.spans import Question
from beam_moments.transforms.rows.row import SCHEMA, to_datetime
from beam_moments.transforms.text.names import padded, printable
from beam_moments.transforms.text.numbers import counted, number_text, percent

_UNITS = (
    (1, "a second", "s"),
    (60, "a minute", "min"),
    (3600, "an hour", "h"),
    (86_400, "a day", "d"),
)
# A total that moves by less than this is called steady.
_STEADY = 0.05
_MUCH_LEFT = 0.25


class Report:
    """`weight` names what is summed, if records are not counted."""

    def __init__(self, found: Explanation, question: Question, weight: str | None) -> None:
        self._found, self._question = found, question
        self._noun = {None: "records", "@size": "bytes"}.get(weight, f"of {weight}")
        rate = min(filter(None, (found.rates.usual, found.rates.now)), default=1)
        fitting = (unit for unit in _UNITS if rate * unit[0] >= 1)
        self._seconds, self._per, self._symbol = next(fitting, _UNITS[-1])

    def as_json(self) -> dict[str, Any]:
        found = self._found
        return {
            "schema": SCHEMA,
            "source": self._question.source,
            "from": to_datetime(found.span.start),
            "to": to_datetime(found.span.end),
            "usual_from": to_datetime(found.usual.start),
            "usual_to": to_datetime(found.usual.end),
            "step": found.is_step,
            "rate": found.rates.now,
            "usual_rate": found.rates.usual,
            "sampled": found.sampled is not None,
            "causes": [
                {
                    "where": list(map(str, cause.where)),
                    "share": found.share(cause),
                    "rate": cause.rates.now,
                    "usual_rate": cause.rates.usual,
                    "examples": cause.examples,
                    "text": self._sentence(cause),
                }
                for cause in found.causes
            ],
        }

    def print(self) -> None:
        console = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)

        def paragraph(text: str, style: str = "") -> Text:
            return Text(
                textwrap.fill(printable(text), console.width, break_on_hyphens=False), style
            )

        lines = [paragraph(self._headline()), Text()]
        rest = 1 - sum(map(self._found.share, self._found.causes))
        if not self._found.causes:
            lines.append(paragraph(self._nothing()))
        else:
            lines += self._table(console.width)
            if rest >= _MUCH_LEFT:
                lines.append(paragraph(f"Nothing explains the other {percent(rest)}."))
        lines += [Text(), *(Text(span, "dim") for span in self._spans())]
        lines += [paragraph(note, "dim") for note in self._notes()]
        console.print(Text("\n").join(lines))

    def _headline(self) -> str:
        """Only a step that was found is said to have happened at some time."""
        found, question = self._found, self._question
        source, rates = question.source, found.rates
        now = f"{self._number(rates.now)} {self._noun} {self._per}"
        is_steady = abs(rates.rise) < _STEADY * rates.usual
        mix = ", but its mix changed" if is_steady and found.causes else ""
        if found.is_step:
            change = f"stayed near {now}{mix}" if is_steady else self._movement(rates)
            return f"{source} {change} at {question.when(found.span.start)}."
        subject = source if question.start is not None else f"{source} has no clear step. It"
        return (
            f"{subject} averaged {now} {question.during(found.span)}, "
            f"against {self._number(rates.usual)} in the usual span{mix}."
        )

    def _sentence(self, cause: NamedCause) -> str:
        where, share = " and ".join(map(str, cause.where)), percent(self._found.share(cause))
        return f"{where} {self._movement(cause.rates)}: {share} of the {self._change()}"

    def _movement(self, rates: Rates) -> str:
        numbers = f"from {self._number(rates.usual)} to {self._number(rates.now)}"
        return f"{'rose' if rates.rise > 0 else 'fell'} {numbers} {self._noun} {self._per}"

    def _change(self) -> str:
        if not all(map(self._found.follows_total, self._found.causes)):
            return "change"
        return "rise" if self._found.rates.rise > 0 else "drop"

    def _number(self, rate: float) -> str:
        return number_text(float(f"{rate * self._seconds:.3g}"))

    def _table(self, width: int) -> list[Text]:
        """A condition is never cut, so that it can be pasted. Examples go below if need be."""
        rows = [[f"of the {self._change()}", "usually", "now", "where", "for example"]]
        source = f"{self._question.source}, "
        for cause in self._found.causes:
            rates = (cause.rates.usual, cause.rates.now)
            rows.append(
                [
                    percent(self._found.share(cause)),
                    *(f"{self._number(rate)}/{self._symbol}" for rate in rates),
                    "  ".join(shlex.quote(str(each)) for each in cause.where),
                    printable("".join(cause.examples[:1]).removeprefix(source)),
                ]
            )
        sizes = [max(map(cell_len, cells)) for cells in zip(*rows, strict=True)]
        indent, lines = sum(sizes[:3]) + 6, []
        for row in rows:
            *figures, where, example = row
            line = "  ".join([*map(str.rjust, figures, sizes), padded(where, sizes[3])])
            style = "bold" if row is rows[0] else ""
            if indent + sizes[3] + 3 + sizes[4] <= width:
                lines.append(Text(f"{line}   {example}", style))
                continue
            lines.append(Text(line.rstrip(), style))
            if row is not rows[0]:
                lines.append(Text(f"{' ' * indent}for example {example}", "dim"))
        return lines

    def _nothing(self) -> str:
        found = self._found
        fields = counted(len(found.fields), "field")
        if self._question.start is None and not found.is_step:
            return "No value's share changed clearly either."
        if not found.rates.now:
            return f"All of it stopped: there are no records{self._question.which} in that time."
        if not found.rates.usual:
            return (
                f"All of it is new: the usual span has no records{self._question.which}. To see "
                "what they have in common, run scan with the same --where, and a --field."
            )
        if found.is_within_usual:
            return (
                f"Nothing explains it: in the {fields} tried, parts of the usual span differ from "
                "each other about as much. Narrow --from and --to to the change, or choose a "
                "calmer span with --usual-from and --usual-to."
            )
        return f"Nothing explains it: in the {fields} tried, no value stands out from the others."

    def _spans(self) -> list[str]:
        found, question = self._found, self._question
        now, usual = (question.during(span) for span in (found.span, found.usual))
        return [f"now:     {now} ({question.zone})", f"usually: {usual}"]

    def _notes(self) -> list[str]:
        found, notes = self._found, []
        if self._question.start is None:
            chosen = "That is the largest step" if found.is_step else "Those are two halves"
            notes.append(f"{chosen}. To choose the time yourself, add --from.")
        if found.is_step and not found.rates.now:
            until = shlex.quote(self._question.when(found.span.start))
            notes.append(f"To look for a step before the silence, add --to {until}.")
        if found.sampled:
            sample = counted(found.sampled, "record")
            notes.append(f"Causes were looked for in a sample of {sample}. The rates are exact.")
        if found.clocks:
            notes.append(
                "These fields were skipped, because their values change as time passes and would "
                f"differ between any two spans: {', '.join(found.clocks)}."
            )
        if found.causes:
            # Explain needs records in both spans to name any.
            here = "here or " * all(it.rates.usual and it.rates.now for it in found.causes)
            notes.append(f"To look inside a cause, give its conditions to --where, {here}in scan.")
        return notes
