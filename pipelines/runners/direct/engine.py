"""Runs one bounded pipeline over windowed batches from this process, and passes on the sketches."""

import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner.fn_runner import FnApiRunner
from apache_beam.transforms.environments import EmbeddedPythonEnvironment

from beam_moments.pipelines.runners.direct.beam_sampler import shorten_sampling
from beam_moments.transforms.errors import RunError
from beam_moments.transforms.rows.partial_windows import Evicted
from beam_moments.transforms.rows.sketch_batches import SketchBatches
from beam_moments.transforms.rows.window_sketches import SketchConfig
from beam_moments.transforms.windows.slicing import WindowedBatch, Windows

# Takes a source's name and some of its partial windows or unsketched records.
Collect = Callable[[str, Evicted], None]


class _Named(NamedTuple):
    source: str
    windowed: WindowedBatch


class _Unmeasured(beam.coders.Coder):
    """Reports size 0, or Beam would pickle batches just for metrics. They stay in this process."""

    def estimate_size(self, _: _Named) -> int:
        return 0


beam.coders.registry.register_coder(_Named, _Unmeasured)


@dataclass
class _Run:
    windowed_batches: Iterable[tuple[str, WindowedBatch]]
    collect: Collect
    error: BaseException | None = None


# Beam pickles what a step refers to, so the steps find the live reader through here instead.
_runs: dict[int, _Run] = {}


class Engine:
    """Names FnApiRunner itself, because DirectRunner would first try to download Prism."""

    def __init__(
        self, sketch_config: SketchConfig, window_spec: Windows | None, beam_args: tuple[str, ...]
    ) -> None:
        shorten_sampling()
        # The reader lives in this process, and so must the worker.
        fixed = ["--direct_num_workers=1", "--direct_running_mode=in_memory"]
        self._options = PipelineOptions([*beam_args, *fixed])
        self._runner = FnApiRunner()
        pipeline = beam.Pipeline(self._runner, self._options)
        # Only `Pipeline.run` would remove it, and these steps put nothing there.
        shutil.rmtree(pipeline.local_tempdir, ignore_errors=True)
        (
            pipeline
            | beam.Impulse()
            | "Read" >> beam.FlatMap(_read, id(self)).with_output_types(_Named)
            | "Sketch" >> beam.ParDo(_SketchHere(sketch_config, window_spec, id(self)))
        )
        # Building the graph costs more than running it on a few records, so it is built once.
        self._graph = pipeline.to_runner_api(
            default_environment=EmbeddedPythonEnvironment.default()
        )

    def run(
        self, windowed_batches: Iterable[WindowedBatch], collect: Callable[[Evicted], None]
    ) -> None:
        """Runs the pipeline. `collect` must merge what it gets: evictions, and finally the rest."""
        self.run_sources(
            (("", windowed) for windowed in windowed_batches), lambda _, parts: collect(parts)
        )

    def run_sources(
        self, windowed_batches: Iterable[tuple[str, WindowedBatch]], collect: Collect
    ) -> None:
        """Like `run`, but each batch comes with its source's name, and sources are kept apart."""
        run = _runs[id(self)] = _Run(windowed_batches, collect)
        try:
            self._runner.run_via_runner_api(self._graph, self._options)
        except (RunError, RuntimeError) as error:
            # Beam rewords whatever is raised within a step, even a signal or a lack of memory.
            if isinstance(error.__context__, RunError | KeyboardInterrupt | MemoryError):
                raise error.__context__ from None
            raise
        finally:
            del _runs[id(self)]
        if run.error is not None:
            raise run.error


def _read(_: bytes, engine: int) -> Iterator[_Named]:
    run = _runs[engine]
    try:
        yield from map(_Named._make, run.windowed_batches)
    except (Exception, KeyboardInterrupt) as error:  # noqa: BLE001 (raised again, in its own words)
        run.error = error


class _SketchHere(SketchBatches):
    """Passes results straight to `collect`: Beam would pickle outputs, just to learn their size."""

    def __init__(
        self, sketch_config: SketchConfig, window_spec: Windows | None, engine: int
    ) -> None:
        super().__init__(sketch_config, window_spec)
        self._engine = engine

    def _hand_on(self, source: str, evicted: Evicted) -> Iterable[Any]:
        _runs[self._engine].collect(source, evicted)
        return ()
