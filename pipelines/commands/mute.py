"""mute: holds back some sources' notices for a while, ends a mute, or lists them."""

import logging
from contextlib import suppress
from datetime import datetime, tzinfo
from pathlib import Path

from beam_moments.pipelines.alerting.mutes import LAST_MILLIS, Mute, Mutes
from beam_moments.pipelines.runners.direct.state import saved_sources
from beam_moments.pipelines.settings.options import Options
from beam_moments.pipelines.settings.rules import covers, listed
from beam_moments.pipelines.terminal.text import say
from beam_moments.transforms.decoding.times.zones import find_zone
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.kafka.client.clock import now_millis
from beam_moments.transforms.kafka.client.topic_choice import TopicChoice, is_pattern
from beam_moments.transforms.monitor.windowing import moment_of
from beam_moments.transforms.text.durations import duration
from beam_moments.transforms.text.names import printable

_log = logging.getLogger(__name__)


def run(options: Options) -> None:
    folder = _folder(options.state)
    mutes, now, zone = Mutes(folder), now_millis(), find_zone(options.timezone)
    sources = tuple(dict.fromkeys(options.sources))
    if not sources:
        if options.for_ is not None or options.from_ or options.reason:
            raise UsageError("name what to mute, or '^' for all: beam-moments mute orders --for 2h")
        if not (lines := [_line(mute, now, zone) for mute in mutes.read() if mute.end > now]):
            say("nothing is muted")
    elif options.for_ is None:
        raise UsageError("say for how long, such as --for 2h. --for 0 ends a mute")
    elif options.for_:
        added = _planned(options, sources, options.for_, now)
        mutes.add(added, now)
        known = sorted(saved_sources(folder))
        for mute in added:
            if known and not any(covers(mute.choice, source) for source in known):
                _log.warning("%r matches none of the run's topics: %s", mute.source, listed(known))
        lines = [_line(mute, now, zone) for mute in added]
    else:
        if options.from_:
            raise UsageError("--for 0 ends a source's mutes now, so leave out --from")
        mutes.end(sources, now)
        lines = [f"{printable(source)}: the mute has ended" for source in sources]
        for source in sources:
            if not is_pattern(source) and (other := mutes.muted(source, now)):
                _log.warning("%s is still covered by %s", source, _line(other, now, zone))
    for line in lines:
        print(line)


def _folder(state: str | None) -> str:
    if not state:
        raise UsageError("mutes are kept in the run's state folder: add --state DIR")
    try:
        known = any(Path(state, name).is_file() for name in ("changes.sqlite", "state.bin"))
    except OSError as error:
        raise UsageError(f"cannot use {state} as the state folder: {error.strerror}") from None
    if not known:
        raise UsageError(
            f"{state} is no run's state folder: give the --state of watch or dashboard"
        )
    return state


def _planned(options: Options, sources: tuple[str, ...], length: int, now: int) -> list[Mute]:
    TopicChoice(sources)
    if odd := [source for source in sources if not source or printable(source) != source]:
        raise UsageError(f"{odd[0]!r} is no source's name")
    start = now
    if options.from_ and options.from_.lower() != "now":
        with suppress(ValueError):
            duration(options.from_)
            raise UsageError(f"--from {options.from_} would mean the past: give a time, as 22:00")
        start = moment_of(options.from_, options.timezone, now, after=now)
    if not now < (end := start + length) < LAST_MILLIS:
        when = "be over already" if end <= now else "end too far ahead"
        raise UsageError(f"that mute would {when}: check --from and --timezone")
    return [Mute(each, max(start, now), end, printable(options.reason or "")) for each in sources]


def _line(mute: Mute, now: int, zone: tzinfo) -> str:
    start, end = (
        f"{datetime.fromtimestamp(millis // 1000, zone):%Y-%m-%d %H:%M:%S %Z}"
        for millis in (mute.start, mute.end)
    )
    span = f"muted until {end}" if mute.start <= now else f"will be muted from {start} until {end}"
    return printable(f"{mute.source}: {span}" + f" ({mute.reason})" * bool(mute.reason))
