"""lag: say why consumer groups are behind."""

import logging
from collections.abc import Sequence
from contextlib import closing

from beam_moments.pipelines.jobs.from_options import make_record_formats
from beam_moments.pipelines.lag.backlog import Backlog, Summariser
from beam_moments.pipelines.lag.choice import HIDDEN, choose_groups, some
from beam_moments.pipelines.lag.lines import KINDS, due_offset, lag_line
from beam_moments.pipelines.lag.positions import Log, Position, find_positions
from beam_moments.pipelines.lag.reading import read_partitions
from beam_moments.pipelines.lag.table import print_table
from beam_moments.pipelines.lag.watching import WATCH_SECONDS, watch
from beam_moments.pipelines.outputs.json_lines import print_json
from beam_moments.pipelines.settings.fail_on import FailOn
from beam_moments.pipelines.settings.options import Options
from beam_moments.pipelines.survey.counting import compile_kernels
from beam_moments.pipelines.terminal.meter import Meter
from beam_moments.pipelines.terminal.stopping import interrupt_on_sigterm
from beam_moments.pipelines.terminal.text import is_interactive, say
from beam_moments.transforms.decoding.conditions import parse_conditions
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.errors import RunError
from beam_moments.transforms.kafka.client.cluster import Cluster
from beam_moments.transforms.kafka.client.partitions import Partition
from beam_moments.transforms.text.numbers import counted

_log = logging.getLogger(__name__)


def run(options: Options) -> None:
    interrupt_on_sigterm()
    try:
        _report(options)
    except KeyboardInterrupt:
        raise RunError("stopped before the groups were judged") from None


def _report(options: Options) -> None:
    fail_on, where = FailOn(options.fail_on, KINDS), parse_conditions(options.where)
    selection = Selection(options.field or ("@key",), missing=options.missing, where=where)
    summariser = Summariser(selection, make_record_formats(options), options.top)
    cluster = Cluster(options.kafka_access.client())
    groups, failures = choose_groups(cluster, options.sources)
    positions = find_positions(cluster, groups)
    began, now = cluster.clock.ticks(), cluster.clock.now()
    placed = {position.group for position in positions}
    if empty := sorted(groups.keys() - placed):
        nothing = f"no offsets of group {some(empty)} can be seen. {HIDDEN}"
        if not placed:
            raise RunError("\n".join([*failures, nothing]))
        _log.warning("%s", nothing)
    backlogs = _read_backlogs(cluster, positions, summariser)
    dues = {p: due for p in positions if (due := due_offset(p, backlogs.get(p))) is not None}
    if dues and (not options.json or is_interactive()):
        say(f"watching which offsets move, for up to {WATCH_SECONDS} s", "dim")
    watched = watch(cluster, groups, dues, began)
    found = (lag_line(p, backlogs.get(p), watched[p.group], now, selection) for p in positions)
    lines = sorted(filter(None, found), key=lambda line: line.rank)
    scope = f"{counted(len(positions), 'partition')} of {counted(len(placed), 'group')}"
    if not lines:
        say(f"Looked at {scope}, and found no record waiting there. {HIDDEN}")
    elif options.json:
        print_json(lines)
    else:
        print_table(lines, scope, now, options.field)
    if failures:
        raise RunError("\n".join(["some groups may be missing from this answer:", *failures]))
    fail_on.exit_if_among(finding.kind for line in lines for finding in line.findings)


def _read_backlogs(
    cluster: Cluster, positions: Sequence[Position], summariser: Summariser
) -> dict[Position, Backlog]:
    """Returns the backlog of each position at which a record is waiting, or may be."""
    wanted: dict[Partition, tuple[Log, set[int]]] = {}
    for each in positions:
        if each.start is not None and isinstance(each.log, Log):
            wanted.setdefault(each.partition, (each.log, set()))[1].add(each.start)
    if not wanted:
        return {}
    compile_kernels()
    found, records = dict[tuple[Partition, int | None], Backlog](), 0
    reads = read_partitions(cluster, wanted, headers=summariser.uses_headers)
    with Meter() as meter, closing(reads):
        for done, read in enumerate(reads, 1):
            found |= {(read.partition, at): each for at, each in summariser.backlogs(read).items()}
            records += sum(map(len, read.batches))
            meter.show(records, done / len(wanted))
    if unseen := summariser.decoder.unseen():
        _log.warning("%s", unseen)
    if any(backlog.failure for backlog in found.values()):
        # If no broker answers any more, the run fails rather than blame each partition.
        cluster.connect()
    return {p: found[p.partition, p.start] for p in positions if (p.partition, p.start) in found}
