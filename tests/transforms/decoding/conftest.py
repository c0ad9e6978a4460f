import pytest

from beam_moments.pipelines.terminal.flags import as_flag
from beam_moments.transforms.decoding.formats import registry as registry_module
from beam_moments.transforms.text.messages import use_spelling
from tests.transforms.decoding.mock_registry import MockRegistry


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setattr(registry_module, "_PAUSES", (0, 0))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    server = MockRegistry()
    yield server
    server.stop()


@pytest.fixture
def spelt_as_flags():
    """Messages read as they do on the command line."""
    before = use_spelling(as_flag)
    yield
    use_spelling(before)
