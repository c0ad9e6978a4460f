from apache_beam.runners.worker import statesampler

from beam_moments.pipelines.runners.direct.engine import Engine
from beam_moments.transforms.rows.window_sketches import SketchConfig


def test_a_run_does_not_wait_long_for_beams_sampler():
    periods = []

    def no_batches():
        periods.append(statesampler.get_current_tracker().sampling_period_ms)
        yield from ()

    Engine(SketchConfig(1, False, (), 1), None, ()).run(no_batches(), lambda _: None)
    assert periods == [10]
