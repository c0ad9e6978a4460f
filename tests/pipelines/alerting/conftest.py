import pytest

from tests.pipelines.notify.mocks import webhook


@pytest.fixture
def hook():
    with webhook() as started:
        yield started


@pytest.fixture
def other():
    with webhook() as started:
        yield started
