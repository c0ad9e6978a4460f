"""Pipelines on named engines: plain DirectRunner would try to download Prism."""

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner


def batch_pipeline():
    return beam.Pipeline(FnApiRunner(), PipelineOptions([]))


def streaming_pipeline():
    options = PipelineOptions(["--streaming", "--allow_unsafe_triggers"])
    return beam.Pipeline(BundleBasedDirectRunner(), options)
