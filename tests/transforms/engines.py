"""Pipelines on named engines: plain DirectRunner would try to download Prism."""

import itertools

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

# These engines run in the test's process, so values can reach them without being pickled.
_LISTS = {}
_numbers = itertools.count()


def batch_pipeline(*flags):
    return beam.Pipeline(FnApiRunner(), PipelineOptions(list(flags)))


def streaming_pipeline(*flags):
    options = PipelineOptions(["--streaming", *flags])
    return beam.Pipeline(BundleBasedDirectRunner(), options)


def elements_of(pipeline, elements):
    """The very objects, in order and in one bundle."""
    number = _shared(list(elements))
    return pipeline | f"Start {number}" >> (beam.Impulse() | beam.FlatMap(_give, number))


def collected(outputs):
    """A list that has the outputs once the pipeline has run. It costs far less than assert_that."""
    found = []
    number = _shared(found)
    _ = outputs | f"Collect {number}" >> beam.Map(_keep, number)
    return found


def run_each(inputs, steps):
    """The outputs of the same steps for each named list of elements."""
    with batch_pipeline() as pipeline:
        return {
            name: collected(elements_of(pipeline, elements) | f"Run {name}" >> steps)
            for name, elements in inputs.items()
        }


def counter(result, name):
    counters = result.metrics().query(beam.metrics.MetricsFilter().with_name(name))["counters"]
    return sum(each.committed for each in counters if each.key.metric.namespace == "beam_moments")


def _shared(values):
    number = next(_numbers)
    _LISTS[number] = values
    return number


def _give(_, number):
    return _LISTS.pop(number)


def _keep(output, number):
    _LISTS[number].append(output)
