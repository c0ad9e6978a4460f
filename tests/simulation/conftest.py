import logging

import pytest

from beam_moments.pipelines.runners.direct import topics
from tests.simulation.fake_cluster import FakeCluster


@pytest.fixture
def cluster(caplog):
    # A command that ran earlier in this process may have asked for more.
    caplog.set_level(logging.WARNING, "beam_moments")
    return FakeCluster()


@pytest.fixture
def big_topics(monkeypatch):
    """A scan takes every topic for a big one."""
    monkeypatch.setattr(topics, "_SMALL_TOPIC", topics._BIG_TOPIC)
