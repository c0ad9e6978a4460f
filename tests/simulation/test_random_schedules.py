"""Random schedules of records and faults, in each of which a complete row must be exact.

BEAM_MOMENTS_SEEDS=100-2000 tries more, and BEAM_MOMENTS_SEEDS=17 repeats one.
"""

import os
import random
from collections import Counter, defaultdict
from contextlib import suppress
from functools import partial

import pytest

from beam_moments.transforms.kafka import KafkaAccessError
from tests.exact_rows import millis
from tests.simulation.fake_clock import START
from tests.simulation.fake_cluster import FakeCluster, Log
from tests.simulation.monitor import WINDOW, Killed, Monitor, kill

_SEEDS = os.environ.get("BEAM_MOMENTS_SEEDS", "0-11").split("-")
SEEDS = range(int(_SEEDS[0]), int(_SEEDS[-1]) + 1)
# In seconds: faults begin before the first, and records end at the second.
CALM, SILENT = 50, 110
HARMLESS = (
    "freeze",
    "offline",
    "failing_fetches",
    "slow",
    "tiering",
    "add_partition",
    "add_topic",
    "upgrade",
    "kill",
)
LOSSY = ("retention", "compaction", "truncation", "deletion")


class World:
    def __init__(self, seed, folder):
        self.chance = chance = random.Random(seed)
        self.cluster, self.clock = (cluster := FakeCluster()), cluster.clock
        cluster.create("a", chance.randint(1, 3))
        cluster.create("b", chance.randint(1, 2), "compact")
        cluster.fetch_size = chance.choice([3, 1000])
        cluster.fetches_at_once, cluster.early_seeks = seed % 4 > 1, seed % 5
        self.each = seed % 2 == 1
        self.monitor = Monitor(cluster, *(["^[abc]"] if self.each else "ab"), state=folder)
        # By source and window: the keys ever written, and those of them that an election took back.
        self.written, self.revoked = defaultdict(Counter), defaultdict(Counter)
        self.lossy, self._deleted, self._downtime = seed % 3 > 0, False, 0
        self.faults = chance.choices(HARMLESS + LOSSY * self.lossy, k=chance.randint(2, 6))
        if "upgrade" in self.faults:
            # Without ids, a topic that is made again at once cannot be told from the old one.
            cluster.has_ids, self._deleted = False, True
        for fault in self.faults:
            self.clock.at(chance.uniform(3, CALM), getattr(self, fault))
        time = 0
        while (time := time + (9 if chance.random() < 0.01 else chance.expovariate(3))) < SILENT:
            self.clock.at(time, self.produce)

    def run(self):
        """Yields the accounts of each life of the monitor."""
        ended = False
        while not ended:
            until = max(SILENT + 30, self.clock.ticks() + 30)
            # It does not start while the cluster is frozen, and is then started again.
            with suppress(KafkaAccessError):
                ended = self.monitor.run(until, workers=self.chance.randint(1, 3))
            yield self.monitor.accounts
            assert self.clock.ticks() < 1000
            while self._downtime:
                downtime, self._downtime = self._downtime, 0
                with suppress(Killed):
                    self.clock.sleep(downtime)

    def produce(self):
        (source, log), chance = self._any_log(), self.chance
        if log.online and not self.cluster.frozen:
            time, key = self.clock.now() - chance.randrange(500), chance.choice([*"uvwxyz", None])
            if chance.random() < 0.03:
                log.write(time + 10**9, b"from the future")
            else:
                log.write(time, key and key.encode())
                self.written[source, time - time % WINDOW][key] += 1

    def freeze(self):
        self._for_a_while(self.cluster, "frozen", True, False)

    def offline(self):
        self._for_a_while(self._any_log()[1], "online", False, True)

    def failing_fetches(self):
        self._for_a_while(self.cluster, "fetch_error", "Unknown broker error", None)

    def slow(self):
        self._for_a_while(self.cluster, "delay", 3, self.cluster.delay % 3)

    def tiering(self):
        _, log = self._any_log()
        self._behind_its_back(lambda: setattr(log, "local", log.end))

    def add_partition(self):
        self.cluster.logs["a"].append(Log())

    def add_topic(self):
        if self.each and "c" not in self.cluster.logs:
            self.cluster.create("c", 2)

    def upgrade(self):
        self.cluster.has_ids = True

    def kill(self):
        """At once, or with rows in hand."""
        self._downtime = self.chance.choice([0.1, 5, 25])
        if self.chance.random() < 0.5:
            kill()

        def once():
            self.monitor.before_writing = lambda: None
            kill()

        self.monitor.before_writing = once

    def retention(self):
        _, log = self._any_log()
        self._behind_its_back(lambda: log.trim(self.chance.randint(log.first, log.end)))

    def compaction(self):
        for log in self.cluster.logs.get("b", []):
            self._behind_its_back(partial(self._clean, log))

    def truncation(self):
        source, log = self._any_log()
        for record in log.truncate(max(log.first, log.end - self.chance.randint(1, 8))):
            self.revoked[source, record.time - record.time % WINDOW][
                record.key and record.key.decode()
            ] += 1

    def deletion(self):
        if not self._deleted:
            self._deleted = True
            del self.cluster.logs["b"]
            again = partial(self.cluster.create, "b", self.chance.randint(1, 3), "compact")
            self.clock.at(self.clock.ticks() + self.chance.choice([1, 15, 10_000]), again)

    def _clean(self, log):
        """The cleaner leaves the newest segment alone."""
        young = [record for record in log.records if record.time > self.clock.now() - 12_000]
        cut = young[0].offset if young else log.end
        log.records, tail = (
            [r for r in log.records if (r.offset < cut) == old] for old in (True, False)
        )
        log.compact()
        log.records += tail

    def _behind_its_back(self, change):
        """Only records that are unread can be lost, so the monitor is often down meanwhile."""
        self.clock.at(self.clock.ticks() + 22, change)
        if self.chance.random() < 0.7:
            self._downtime = 25
            kill()

    def _for_a_while(self, target, name, value, usual):
        setattr(target, name, value)
        end = self.clock.ticks() + self.chance.uniform(1, 20)
        self.clock.at(end, lambda: setattr(target, name, usual))

    def _any_log(self):
        """With the name of its source."""
        topics = self.cluster.logs.items()
        return self.chance.choice(
            [(t if self.each else "a,b", log) for t, logs in topics for log in logs]
        )


def keys_in(row):
    keys = Counter({top["key"]: top["count"] for top in row["top"]})
    return keys + Counter({None: row["skipped"]["missing"]})


@pytest.mark.parametrize("seed", SEEDS)
def test_complete_rows_are_exact_and_every_record_is_accounted_for(seed, tmp_path):
    world = World(seed, tmp_path)
    print(f"repeat with BEAM_MOMENTS_SEEDS={seed}; faults: {world.faults}")
    for accounts in world.run():
        (tally,) = accounts.tallies().values()
        assert accounts.reader.read == tally.read
        assert world.lossy or tally.late == accounts.reader.lost == 0

    complete = set()
    for row in world.monitor.rows:
        window = row["source"], millis(row["window_start"])
        written, revoked = world.written[window], world.revoked[window]
        if not row["partial"]:
            # A row that was delivered before an election has what the election took back.
            assert written - revoked <= keys_in(row) <= written, (window[0], window[1] - START)
            complete.add(window)
    # Marking rows partial, or holding them back, is no way to pass.
    for (source, start), keys in world.written.items():
        if keys and (not world.lossy or start > START + 1000 * (SILENT - 10)):
            assert (source, start) in complete, start - START
