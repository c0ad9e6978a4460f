"""What to count and how to report it, whatever the records' source. Every front end makes one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from beam_moments.transforms.decoding.conditions import parse_conditions
from beam_moments.transforms.decoding.selection import Selection, parts_of
from beam_moments.transforms.decoding.times.digits import DAY
from beam_moments.transforms.errors import SettingsError
from beam_moments.transforms.rows.row import REPEATS
from beam_moments.transforms.rows.row_builder import RowBuilder
from beam_moments.transforms.rows.window_sketches import ProfileShape, SketchConfig
from beam_moments.transforms.sketches import Profile
from beam_moments.transforms.sketches.base import check_count, those_that_delete
from beam_moments.transforms.sketches.intervals.estimate import check_confidence
from beam_moments.transforms.text.messages import Message, Setting
from beam_moments.transforms.windows.slicing import Timing, WindowSpec

if TYPE_CHECKING:
    from beam_moments.transforms.combiners.combine_fn import SketchFn

_SIGNED, _LIVE_KEYS = Setting("signed", True), Setting("live_keys", True)


@dataclass(frozen=True)
class Job:
    """The settings of each step from records to rows: decode, window, sketch and report."""

    selection: Selection
    timing: Timing
    sketch_config: SketchConfig
    row_builder: RowBuilder
    # In how many parts a runner merges a window's partial sketches, before it merges those.
    fanout: int | None = None

    @classmethod
    def of(
        cls,
        fields: Sequence[str],
        *,
        by: str | None,
        weight: str | None,
        estimators: Mapping[str, "SketchFn"],
        profile: ProfileShape,
        top: int,
        confidence: float,
        max_groups: int,
        keep_sketches: bool,
        where: str | Sequence[str] = (),
        repeats: bool = False,
        source: str = "",
        signed: bool = False,
        missing: Sequence[str] = (),
        live_keys: bool = False,
        timing: Timing = Timing(),  # noqa: B008 (it is frozen)
        time_field: str | None = None,
        time_format: str | None = None,
        timezone: str | None = None,
        fanout: int | None = None,
    ) -> "Job":
        """Raises ValueError for settings that are wrong, alone or together."""
        check_confidence(confidence)
        empty = Profile(sample=profile.sample, heavy=profile.heavy, top=top, seed=profile.seed)
        profile = ProfileShape(empty.sample, empty.heavy, empty.seed)
        if signed:
            _check_signed(weight, profile, estimators)
        if live_keys and by:
            _check_live_groups(by)
        if repeats is not False:
            _check_repeats(repeats, weight, estimators)
        fields, conditions = tuple(dict.fromkeys(fields)), parse_conditions(where)
        if live_keys and conditions:
            template = (
                "{} cannot go with {}: a key would seem alive if its last record or its tombstone "
                "were left out. Leave out one of them."
            )
            raise SettingsError(Message(template, _LIVE_KEYS, Setting("where")))
        windows = timing.window_spec
        selection = Selection(
            fields=fields,
            by=by,
            weight=weight,
            signed=signed,
            whole_weights=not all(fn.sketch_type.fractions for fn in estimators.values()),
            time_field=time_field,
            time_format=time_format,
            timezone=timezone,
            missing=tuple(missing),
            last_records=live_keys,
            where=conditions,
            hides_values=not empty.top,
            needs_time_of_day=isinstance(windows, WindowSpec) and windows.size < DAY,
        )
        if not timing.needs_time:
            selection = replace(selection, time_field=None, time_format=None)
        groups, named = check_count("max_groups", max_groups), tuple(estimators.items())
        return cls(
            selection,
            timing,
            SketchConfig(len(fields), signed, named, groups, profile, live_keys),
            RowBuilder(
                *(source, fields, by, weight, timing.window_spec, confidence, empty.top),
                keep_sketches=keep_sketches,
                where=tuple(map(str, conditions)),
                repeats=repeats,
                since=timing.since,
                until=timing.until,
            ),
            None if fanout is None else check_count("fanout", fanout),
        )


def _check_signed(
    weight: str | None, profile: ProfileShape, estimators: Mapping[str, "SketchFn"]
) -> None:
    for size in ("sample", "heavy"):
        if getattr(profile, size) != getattr(ProfileShape(), size):
            template = "{} sizes a sketch that {} rows do not have: leave one out"
            raise SettingsError(Message(template, Setting(size), _SIGNED))
    if not weight:
        raise SettingsError(Message("{} is about weights: add {}", _SIGNED, Setting("weight", ...)))
    for name, fn in estimators.items():
        if not fn._empty.deletions:
            template = (
                "the estimator {} cannot take the negative weights of {}; those that can are {}"
            )
            able = those_that_delete(lambda sketch: sketch.kind)
            raise SettingsError(Message(template, name, _SIGNED, able))


def _check_repeats(repeats: object, weight: str | None, estimators: Mapping[str, object]) -> None:
    asked = Setting("repeats", True)
    if repeats is not True:
        raise TypeError(f"repeats must be True or False, not {repeats!r}")
    if weight:
        template = "{} counts records, so it takes no {}: leave one out"
        raise SettingsError(Message(template, asked, Setting("weight")))
    if REPEATS in estimators:
        raise SettingsError(Message("with {}, no estimator may be named {!r}", asked, REPEATS))


def _check_live_groups(by: str) -> None:
    for name in parts_of(by):
        if name.partition(".")[0] not in ("@topic", "@partition", "@key"):
            template = (
                "{} cannot go {}: a key's tombstone would be in another group than its records. "
                "Group by @partition, @topic or a part of @key."
            )
            raise SettingsError(Message(template, _LIVE_KEYS, Setting("by", name)))
