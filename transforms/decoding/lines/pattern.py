"""Takes fields from text with a regular expression, whose named groups they are."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_moments.transforms.decoding.arrow_paths import follow_column
from beam_moments.transforms.decoding.columns.buffers import all_utf8, keep_where, mask_of
from beam_moments.transforms.decoding.columns.column import Column
from beam_moments.transforms.decoding.columns.spans import PLAIN, with_odd_rows
from beam_moments.transforms.decoding.columns.values import is_utf8
from beam_moments.transforms.decoding.input_warnings import InputWarnings, describe_unseen
from beam_moments.transforms.decoding.lines import access_log
from beam_moments.transforms.decoding.lines.several import has_several_lines, joins_log_lines
from beam_moments.transforms.decoding.paths import AS_LIST, FieldsSeen, steps
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.errors import SettingsError
from beam_moments.transforms.text.messages import Setting
from beam_moments.transforms.text.names import printable

# The start of a group that captures, or a part of RE2's syntax in which a parenthesis is literal.
_TOKEN = re.compile(
    r"(?P<group>\((?!\?)|\(\?P?<(?P<name>\w+)>)"
    r"|\\Q.*?(?:\\E|$)|\\.|\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]])*\]",
    re.DOTALL,
)
# The scanner takes seconds to compile, which a few lines would never repay.
WORTH_SCANNING = 1000


class LinePattern:
    """An RE2 expression with named groups, or the word `access`. Raises SettingsError.

    The expression is looked for anywhere in a text. A group that is empty or took no part is null.
    Groups may share a name, as alternatives do: the first that has text gives the field.
    """

    def __init__(self, pattern: str, warnings: InputWarnings | None = None) -> None:
        self._warnings = warnings or InputWarnings()
        self._is_access = pattern == access_log.NAME
        self._expression = access_log.EXPRESSION if self._is_access else pattern
        names = (token["name"] for token in _TOKEN.finditer(self._expression))
        self.groups = list(dict.fromkeys(filter(None, names)))
        try:
            # Arrow compiles nothing for an empty array.
            pc.match_substring_regex(pa.array([""]), self._expression.encode())
            self._extract(pa.array([""]), self.groups)
        except (pa.ArrowInvalid, UnicodeError) as error:
            why = str(error).removeprefix("Invalid regular expression: ")
            message = f"{Setting('pattern')} is not a regular expression that RE2 reads: {why}."
            raise SettingsError(printable(message)) from None
        if not self.groups:
            raise SettingsError(
                f"{Setting('pattern')} has no named group, so it gives no field. Name each, as in "
                rf"'^(?P<user>\S+) ', or use {Setting('pattern', access_log.NAME)} for access logs."
            )

    def route(self, path: str) -> tuple[str, str | None] | None:
        """Returns the group that a path starts in, and the rest, which leads into its JSON."""
        return next((step for step in steps(path) if step[0] in self.groups), None)

    def require(self, paths: Iterable[str], selection: Selection) -> None:
        """Raises SettingsError for a path that starts in no group, if the selection needs it."""
        unknown = [
            path.removesuffix(f".{AS_LIST}") for path in paths if path and self.route(path) is None
        ]
        if unknown := selection.needed(unknown):
            subject = f"{Setting('pattern')} has no group for"
            raise SettingsError(describe_unseen(subject, unknown, self.groups))

    def read(self, texts: pa.Array, paths: Sequence[str], seen: FieldsSeen) -> dict[str, Column]:
        """Returns a column for each path. `texts` are binary, and a null one has no fields."""
        groups = self.match(texts, paths)
        faults = next(iter(groups.values())).faults
        # The expression of `access` matches no text of several lines.
        may_join = not self._is_access and self._warnings.is_new("several lines")
        if may_join and joins_log_lines(texts, self._expression, faults):
            self._warnings.warn(
                "several lines",
                f"A value has several lines that match {Setting('pattern')}. It counts as one "
                "record, with the fields of the first match. To count each line, split such "
                "values first.",
            )
        return self.follow(groups, paths, seen)

    def match(self, texts: pa.Array, paths: Sequence[str]) -> dict[str, Column]:
        """The first half of `read`, which any thread may do. Returns the groups that are needed.

        Texts of the type string are spared the check that they are UTF-8.
        """
        routes = filter(None, map(self.route, paths))
        names = list(dict.fromkeys(name for name, _ in routes)) or self.groups[:1]
        if self._is_access and len(texts) >= WORTH_SCANNING and all_utf8(texts):
            kinds, values = access_log.scan(texts, names)
            rows = np.arange(len(texts))
            odd_rows = np.flatnonzero((kinds != PLAIN) | mask_of(texts.is_null()))
            odd = self._search(texts.take(odd_rows), names) if len(odd_rows) else {}
            groups = {
                name: with_odd_rows(each, rows, odd_rows, odd.get(name))
                for name, each in zip(names, values, strict=True)
            }
        else:
            groups = self._search(texts, names)
        if self._is_access and (sizes := groups.get("bytes")):
            groups["bytes"] = Column(access_log.with_zeros(sizes.values), sizes.faults)
        return {
            name: replace(column, line=lambda row: texts[row].as_buffer().to_pybytes())
            for name, column in groups.items()
        }

    def follow(
        self, groups: Mapping[str, Column], paths: Sequence[str], seen: FieldsSeen
    ) -> dict[str, Column]:
        """The second half of `read`. A path that starts in no group is null."""
        first, columns = next(iter(groups.values())), {}
        for path in paths:
            if (route := self.route(path)) is None:
                column = Column(pa.nulls(len(first.values), pa.binary()))
            else:
                column = follow_column(groups[route[0]].values, route[1], path, seen)
                if route[1] is None:
                    read_as = access_log.read_as(route[0]) if self._is_access else {}
                    column = replace(column, read_as=read_as, line=first.line)
            columns[path] = column.with_faults(first.faults)
        return columns

    def _search(self, texts: pa.Array, names: Sequence[str]) -> dict[str, Column]:
        faults: dict[int, str] = {}
        if not all_utf8(texts):
            valid = np.array([each is None or is_utf8(each) for each in texts.to_pylist()])
            faults = dict.fromkeys(np.flatnonzero(~valid).tolist(), "the text is not UTF-8")
            texts = keep_where(texts, valid)
        # In binary values, RE2 would match bytes and not characters.
        lines = pc.utf8_ltrim(pc.ascii_rtrim(texts.view(pa.string()), "\r\n"), "\ufeff")
        matched, found = self._extract(lines, names)
        reason = f"the text does not match {Setting('pattern')}"
        if self._is_access:
            reason = (
                "the text is not a line of a common or combined access log; "
                f"{Setting('pattern', 'REGEX')} reads other logs"
            )
        failed = np.flatnonzero(mask_of(pc.and_not(texts.is_valid(), matched)))
        faults |= dict.fromkeys(failed.tolist(), reason)
        several = failed[has_several_lines(lines.take(failed))]
        reason = f"the value has several lines, and {Setting('pattern')} reads it as one record"
        faults |= dict.fromkeys(several.tolist(), f"{reason}, which does not match")
        return {name: Column(pc.coalesce(*found[name]), faults) for name in names}

    def _extract(
        self, lines: pa.Array, names: Collection[str]
    ) -> tuple[pa.Array, dict[str, list[pa.Array]]]:
        """Returns which lines match, and the values of each group that has one of these names."""
        captured: list[str] = []

        def rewritten(token: re.Match[str]) -> str:
            # Arrow refuses a group with no name, and each that captures slows RE2 down.
            if token["name"] not in names:
                return "(?:" if token["group"] else token[0]
            captured.append(token["name"])
            return f"(?P<g{len(captured)}>"

        matches = pc.extract_regex(lines, _TOKEN.sub(rewritten, self._expression))
        found: dict[str, list[pa.Array]] = {name: [] for name in names}
        for name, group in zip(captured, matches.flatten(), strict=True):
            values = group.view(pa.binary())
            found[name].append(keep_where(values, mask_of(pc.not_equal(values, b""))))
        return matches.is_valid(), found
