import gc
from contextlib import closing

import pytest

from tests.integration.servers.broker import Broker
from tests.integration.servers.flink import Flink
from tests.integration.servers.proxy import Proxy
from tests.integration.servers.registry import running_registry


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    """A real broker. It has the methods of tests.topics.Kafka too."""
    started = Broker(tmp_path_factory.mktemp("kafka"))
    with started.server:
        yield started


@pytest.fixture
def proxy(broker):
    """Clients of `proxy.brokers` reach the broker through it alone."""
    # The port is used again, and earlier tests' clients keep calling it until they are collected.
    gc.collect()
    with closing(Proxy(*broker.proxy_ports)) as started:
        yield started


@pytest.fixture(scope="module")
def apicurio(tmp_path_factory):
    """The URL of a real schema registry."""
    with running_registry(tmp_path_factory.mktemp("registry")) as url:
        yield url


@pytest.fixture(scope="session")
def flink_cluster(tmp_path_factory):
    with closing(Flink(tmp_path_factory.mktemp("flink"))) as started:
        yield started


@pytest.fixture
def flink(flink_cluster):
    """A real Flink with no job on it."""
    yield flink_cluster
    flink_cluster.cancel_all()


def _may_use_flink(item):
    return "flink_cluster" in item.fixturenames or item.path.parent.name == "portable"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Much of the time is waiting, so two workers share it. Only one of them starts a Flink."""
    on_flink = {item.path for item in items if _may_use_flink(item)}
    for item in items:
        group = "flink" if item.path in on_flink else f"{item.path.parent.name}-{item.path.stem}"
        item.add_marker(pytest.mark.xdist_group(group))
