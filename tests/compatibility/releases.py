"""The released commits, and their frozen samples.

To add one, append it to RELEASES and run
`python -m tests.integration.compatibility.released COMMIT`. Samples of what it is the first to
offer are made only `if since(COMMIT, release)`.
"""

import json
from pathlib import Path

FIRST, SECOND = "8b7a1ef", "1b93535"
# Oldest first.
RELEASES = FIRST, SECOND
FROZEN = Path(__file__).with_name("samples")


def since(first, release):
    return RELEASES.index(release) >= RELEASES.index(first)


def releases_since(first):
    return [release for release in RELEASES if since(first, release)]


def frozen(release, subject):
    return json.loads((FROZEN / release / f"{subject}.json").read_text())


def cases(subject, among=None):
    """Each (release, name) that has a sample of this subject."""
    return [
        (release, name)
        for release in RELEASES
        for name in frozen(release, subject)
        if among is None or name in among
    ]
