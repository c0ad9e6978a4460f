import ctypes
import weakref
from types import SimpleNamespace

import pytest

from beam_moments.transforms.kafka.client.leaked_ids import release_id


class Id:
    pass


@pytest.mark.parametrize(("leaked", "freed"), [(0, True), (1, True), (2, False)])
def test_the_one_leaked_reference_is_given_back_and_no_other(leaked, freed):
    description = SimpleNamespace(topic_id=Id())
    alive = weakref.ref(description.topic_id)
    for _ in range(leaked):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(description.topic_id))
    release_id(description)
    assert (alive() is None) == freed
