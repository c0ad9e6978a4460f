"""Rules: what is raised for each source, and who hears of it. They never change what is counted."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from beam_moments.transforms.changes.change import Kind
from beam_moments.transforms.changes.policy import Policy
from beam_moments.transforms.kafka.client.topic_choice import TopicChoice
from beam_moments.transforms.text.names import shown

_log = logging.getLogger(__name__)


def covers(choice: TopicChoice, source: str) -> bool:
    """Whether the names and patterns mean this source.

    Topics or files that are counted as one source, such as `a,b`, must all be meant.
    """
    parts = set(source.split(","))
    return source in choice.sources or len(choice.among(parts)) == len(parts)


def listed(sources: Sequence[str], most: int = 10) -> str:
    """Returns the first few names, and how many more there are."""
    more = f" and {len(sources) - most:,} more" if len(sources) > most else ""
    return ", ".join(shown(source, 80) for source in sources[:most]) + more


@dataclass(frozen=True)
class Rule:
    """One `[[rule]]` table. None leaves a setting as it was."""

    sources: TopicChoice
    notify: tuple[str, ...] = field(default=(), repr=False)
    sensitivity: str | None = None
    timezone: str | None = None
    ignore: frozenset[Kind] = frozenset()
    at_most: float | None = None
    at_least: float | None = None

    def applied_to(self, policy: Policy) -> Policy:
        most = policy.at_most if self.at_most is None else self.at_most
        least = policy.at_least if self.at_least is None else self.at_least
        if most is not None and least is not None and least > most:
            # No window could meet both, so the earlier rule's limit gives way.
            most, least = self.at_most, self.at_least
        return replace(
            policy,
            sensitivity=self.sensitivity or policy.sensitivity,
            timezone=self.timezone or policy.timezone,
            ignore=policy.ignore | self.ignore,
            at_most=most,
            at_least=least,
        )


class Rules:
    """A run's rules, over the policy and the receivers of its top level."""

    def __init__(
        self, rules: Sequence[Rule] = (), base: Policy | None = None, notify: Sequence[str] = ()
    ) -> None:
        self._rules, self._base, self._notify = rules, base or Policy(), notify
        self._policies: dict[str, Policy] = {}
        # For each receiver's URL, where it was first given. Messages use this in its place.
        self.labels: dict[str, str] = {}
        places = {"--notify": notify}
        places |= {f"rule {number}, notify": rule.notify for number, rule in enumerate(rules, 1)}
        for place, urls in places.items():
            for number, url in enumerate(urls, 1):
                self.labels.setdefault(url, f"{place} {number}")
        self.all_receivers = tuple(self.labels)

    def matching(self, source: str) -> tuple[int, ...]:
        """Returns the numbers of the rules that match, counted from 1."""
        return tuple(n for n, rule in enumerate(self._rules, 1) if covers(rule.sources, source))

    def policy(self, source: str) -> Policy:
        if source not in self._policies:
            policy = self._base
            for number in self.matching(source):
                policy = self._rules[number - 1].applied_to(policy)
            self._policies[source] = policy
        return self._policies[source]

    def receivers(self, source: str) -> tuple[str, ...]:
        """Returns the URLs that hear of this source, those of the top level first."""
        more = [url for n in self.matching(source) for url in self._rules[n - 1].notify]
        return tuple(dict.fromkeys([*self._notify, *more]))

    def report(self, sources: Iterable[str]) -> None:
        """Says which sources each rule matches, and warns of what will have no effect."""
        names = sorted(set(sources))
        for number, rule in enumerate(self._rules, 1):
            matched = [name for name in names if covers(rule.sources, name)]
            partly = [n for n in names if rule.sources.among(n.split(",")) and n not in matched]
            if matched:
                _log.info("rule %d matches %s", number, listed(matched))
            if partly:
                _log.warning(
                    "rule %d does not apply to %s, which is counted as one source: name all of "
                    "its parts in the rule, or count topics with --each",
                    number,
                    listed(partly),
                )
            elif not matched:
                _log.warning(
                    "rule %d matches no source: check its sources, %s. A pattern starts with ^",
                    number,
                    listed(rule.sources.sources),
                )
            for key, limit, kind in (
                ("at-most", rule.at_most, "surge"),
                ("at-least", rule.at_least, "drop"),
            ):
                if limit is not None and (
                    ignoring := [name for name in matched if kind in self.policy(name).ignore]
                ):
                    template = "the %s of rule %d raises nothing for %s, where a %s is ignored"
                    _log.warning(template, key, number, listed(ignoring), kind)
