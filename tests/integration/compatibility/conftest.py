import json
from functools import cache

import pytest

from tests.compatibility.conftest import release  # noqa: F401
from tests.integration.compatibility import released


@pytest.fixture(scope="session")
def samples(tmp_path_factory):
    """Made afresh by each release, with sketches of the default sizes."""

    @cache
    def made_by(commit):
        folder = tmp_path_factory.mktemp("samples")
        released.make_samples(commit, folder, "--large")
        return folder

    return lambda commit, subject: json.loads((made_by(commit) / f"{subject}.json").read_text())
