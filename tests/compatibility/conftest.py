import pytest

from tests.compatibility import releases


@pytest.fixture(params=releases.RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="session")
def samples():
    """Reads what a release wrote. The integration tests put fresh, larger samples in its place."""
    return releases.frozen
