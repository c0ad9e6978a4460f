import subprocess
import sys

import pytest

from beam_moments import transforms


@pytest.mark.parametrize("name", transforms.__all__)
def test_every_public_name_can_be_imported(name):
    assert getattr(transforms, name).__name__ == name
    assert name in dir(transforms)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="KMVFn"):
        _ = transforms.KMVFn


def test_the_sketches_load_without_beam_or_kafka():
    code = (
        "import sys, beam_moments.transforms.sketches.catalogue;"
        "sys.exit('apache_beam' in sys.modules or 'confluent_kafka' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
