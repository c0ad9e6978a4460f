"""Finds the groups that are meant, and says which of them cannot be seen."""

import difflib
import logging
import re
from collections.abc import Sequence

from confluent_kafka import KafkaError

from beam_moments.transforms.errors import RunError, UsageError
from beam_moments.transforms.kafka.client.cluster import Cluster
from beam_moments.transforms.kafka.client.groups import GroupState, list_groups, look_at_groups
from beam_moments.transforms.kafka.client.topic_choice import TopicChoice, is_pattern
from beam_moments.transforms.text.names import shown

HIDDEN = "The brokers leave out groups and topics on which you lack the Describe ACL."
_LISTED, _NAME = 5, 80

_log = logging.getLogger(__name__)


def choose_groups(
    cluster: Cluster, sources: Sequence[str]
) -> tuple[dict[str, GroupState], list[str]]:
    """Returns the state of each group that is meant, and the failures that may hide others."""
    named = [source for source in sources if not is_pattern(source)]
    # It checks the patterns. It does not match them, since it would hide ksqlDB's groups.
    patterns = TopicChoice(tuple(filter(is_pattern, sources))).sources if sources else ("^",)
    if "" in named:
        raise UsageError("a group's name is empty: name a group, or none for all of them")
    cluster.connect()
    brokers = cluster.client.brokers
    listed, errors = list_groups(cluster) if patterns else ([], [])
    failures = [f"a broker did not list its groups: {error}" for error in errors]
    matches = {pattern: [n for n in listed if re.match(pattern, n)] for pattern in patterns}
    chosen = {*named, *(name for names in matches.values() for name in names)}
    groups, forbidden, failed = {}, [], dict[str, list[str]]()
    for name, state in look_at_groups(cluster, sorted(chosen)).items():
        if isinstance(state, GroupState):
            if not state.absent:
                groups[name] = state
            elif name in named:
                raise RunError(
                    f"there is no group {some([name])} at {brokers}. {_hint(cluster, name)}"
                )
        elif state.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
            forbidden.append(name)
        else:
            failed.setdefault(state.str(), []).append(name)
    failures += [f"cannot look up group {some(names)}: {why}" for why, names in failed.items()]
    failures = list(map(cluster.client.without_secrets, failures))
    if forbidden:
        refusal = f"not authorised to see group {some(forbidden)}. Ask for the Describe ACL on it."
        if not groups or set(forbidden) & set(named):
            raise RunError(refusal)
        _log.warning("%s", refusal)
    if not groups:
        which = f"that matches {' '.join(sources)} " if sources else ""
        nothing = f"no consumer group {which}can be seen at {brokers}. {HIDDEN}"
        raise RunError("\n".join(failures) or nothing)
    for pattern in sources:
        if matches.get(pattern) == []:
            _log.warning("no group matches %s. %s", pattern, HIDDEN)
    return groups, failures


def some(names: Sequence[str]) -> str:
    """Lists the first few names, quoted and safe to print."""
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(f"'{shown(name, _NAME)}'" for name in names[:_LISTED]) + more


def _hint(cluster: Cluster, name: str) -> str:
    known, _ = list_groups(cluster)
    if similar := difflib.get_close_matches(name, known):
        return f"Did you mean {some(similar)}?"
    return f"Groups there: {some(known)}." if known else "Check the name and the brokers."
