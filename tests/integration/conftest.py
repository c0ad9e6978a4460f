import pytest

from tests.integration.broker import Broker


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    """A real broker. It has the methods of tests.topics.Kafka too."""
    started = Broker(tmp_path_factory.mktemp("kafka"))
    with started.server:
        yield started
