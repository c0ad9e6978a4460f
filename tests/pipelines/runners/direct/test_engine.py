import tempfile

import pyarrow as pa
import pytest

from beam_moments.pipelines.runners.direct.engine import Engine
from beam_moments.transforms.decoding.decoded import key_column
from beam_moments.transforms.errors import RunError
from beam_moments.transforms.rows.window_sketches import SketchConfig
from beam_moments.transforms.windows.slicing import WindowedBatch


class Unpicklable(WindowedBatch):
    def __reduce__(self):
        raise AssertionError("a slice was pickled")


def test_a_run_pickles_no_batch():
    found, batch = [], Unpicklable(pa.record_batch({key_column(0): [b"a", b"b", b"a"]}))
    Engine(SketchConfig(1, False, (), 1), None, ()).run(
        [batch], lambda left: found.extend(left.parts)
    )
    ((_, sketches),) = found
    assert [group.sketches[0].records for group in sketches.groups.values()] == [3]


@pytest.mark.parametrize("error", [RunError("the key 'a [while running' is odd"), MemoryError()])
def test_an_error_within_a_step_comes_out_as_it_was_raised(error):
    def fail(_):
        raise error

    batch = WindowedBatch(pa.record_batch({key_column(0): [b"a"]}))
    with pytest.raises(type(error)) as caught:
        Engine(SketchConfig(1, False, (), 1), None, ()).run([batch], fail)
    assert caught.value is error


def test_an_engine_leaves_nothing_in_the_temporary_folder(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    Engine(SketchConfig(1, False, (), 1), None, ()).run([], lambda _: None)
    assert not list(tmp_path.iterdir())
