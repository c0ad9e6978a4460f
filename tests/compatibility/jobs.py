"""Builds streaming jobs without running them, and reads off what a Flink savepoint depends on.

It uses public names only, so that it runs under each release too.
"""

import re
import sys
from functools import partial
from unittest import mock

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability.api import beam_runner_api_pb2
from apache_beam.runners.pipeline_context import PipelineContext
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.transforms.window import FixedWindows

import beam_moments.transforms as bm
from tests.compatibility.releases import FIRST, SECOND

_FUSED = ("beam:transform:pardo:v1", "beam:transform:window_into:v1")
_tapped = []


def _monitor(options, live_options="", *, command, topic, brokers, live):
    built = []

    def run(pipeline):
        built.append(pipeline)
        sys.exit(0)

    arguments = ["watch" if live else "scan", topic, "-b", brokers, "--from", "earliest"]
    arguments += ["--runner", "flink", "--output", f"kafka:{topic}-rows", *options.split()]
    with mock.patch.object(beam.Pipeline, "run", run):
        command(*arguments, *live_options.split() * live)
    return built[0]


def _library(*branches, seconds=60, live_options="", command, topic, brokers, live):
    options = f"--runner=FlinkRunner --streaming {live_options}" if live else "--runner=FnApiRunner"
    pipeline = beam.Pipeline(options=PipelineOptions(options.split()))
    read = bm.ReadKafkaBatches(topic, brokers, window=FixedWindows(seconds), start="earliest")
    batches = pipeline | read
    for branch in branches:
        branch(batches)
    return pipeline


def _globally(batches):
    batches | "Keys" >> beam.Map(lambda batch: batch["key"]) | bm.FrequencyMoments.Globally()


def _per_key(batches):
    batches | "Pairs" >> beam.Map(lambda batch: ("g", batch["key"])) | bm.FrequencyMoments.PerKey()


def _ams_moment(batches):
    batches | "Sampled" >> beam.Map(lambda batch: batch["key"]) | bm.AmsMoment(order=2)


def _of(batches):
    batches | bm.DecodeFields("@key") | bm.FrequencyMoments.Of("@key")


def _last(batches):
    """Its timer's id counts every step of the branches before it, even those after their merges."""
    batches | "Last keys" >> beam.Map(lambda batch: batch["key"]) | "Last" >> bm.AmsMoment()


_SLIDING = "--window 1m --every 20s --by @partition --estimator kmv --workers 2"
# Either means that the job has state to keep, however short its windows are.
_CHECKPOINTED, _RESTORED = "--checkpointing_interval=1000", "--savepoint_path=saved"

# Each with the first release that has it.
JOBS = {
    "monitor": (FIRST, partial(_monitor, "--window 1m")),
    "monitor-sliding-groups": (FIRST, partial(_monitor, _SLIDING)),
    "monitor-1s-checkpointed": (FIRST, partial(_monitor, "--window 1s", f"-- {_CHECKPOINTED}")),
    # With an end, it has no checkpoints by default.
    "monitor-1s-restored": (FIRST, partial(_monitor, "--window 1s", f"--to latest -- {_RESTORED}")),
    "monitor-each": (SECOND, partial(_monitor, "--window 1m --each")),
    "globally": (FIRST, partial(_library, _globally)),
    "per-key": (FIRST, partial(_library, _per_key)),
    "ams-moment": (FIRST, partial(_library, _ams_moment)),
    "of": (SECOND, partial(_library, _of)),
    "of-1s-checkpointed": (SECOND, partial(_library, _of, seconds=1, live_options=_CHECKPOINTED)),
    "of-1s-restored": (SECOND, partial(_library, _of, seconds=1, live_options=_RESTORED)),
    "side-by-side": (FIRST, partial(_library, _globally, _per_key, _ams_moment, _last)),
    "side-by-side-of": (SECOND, partial(_library, _of, _last)),
}


def steps(pipeline):
    """Every applied transform, by its label."""
    found, waiting = {}, list(pipeline.transforms_stack[0].parts)
    while waiting:
        step = waiting.pop()
        found[step.full_label] = step
        waiting += step.parts
    return found


def merge_step(pipeline):
    (step,) = (s for s in steps(pipeline).values() if isinstance(s.transform, beam.CombinePerKey))
    return step


def partials(bounded):
    """Runs a bounded job, and returns each (key, partial, window) of its merge's first window."""
    _tapped.clear()
    merge_step(bounded).inputs[0] | "Tap" >> beam.Map(_tap)
    FnApiRunner().run_pipeline(bounded, PipelineOptions([])).wait_until_finish()
    first = min(window.start for *_, window in _tapped)
    held = [found for found in _tapped if found[2].start == first]
    # Only AmsMoment has several, each a (shard, sampler).
    return held if len(held) == 1 else sorted(held, key=lambda found: found[1][0])


def _tap(element, window=beam.DoFn.WindowParam):
    _tapped.append((*element, window))


class Graph:
    """A job as Flink receives it."""

    def __init__(self, pipeline):
        self._parts = pipeline.to_runner_api().components
        self._leaves = {k: t for k, t in self._parts.transforms.items() if not t.subtransforms}

    def boundaries(self):
        """The steps at which Flink cuts the job into stages.

        It files a stage's state under the name of the collection that feeds the stage, and a
        timer under its step's id. That id ends in a count of all the steps before it.
        """
        found = {}
        for name, step in self._leaves.items():
            fn = self._do_fn(step)
            kept = {
                **{
                    f"state {state}": self._coder(spec.read_modify_write_spec.coder_id)
                    for state, spec in fn.state_specs.items()
                },
                **{
                    f"timer {timer}": [
                        name,
                        spec.time_domain,
                        self._coder(spec.timer_family_coder_id),
                    ]
                    for timer, spec in fn.timer_family_specs.items()
                },
            }
            if fn.restriction_coder_id:
                kept["restriction"] = self._coder(fn.restriction_coder_id)
            if kept or fn.side_inputs or step.spec.urn not in _FUSED:
                inputs = list(map(self._collection, step.inputs.values()))
                found[step.unique_name] = {"kind": step.spec.urn, "inputs": inputs, **kept}
        return found

    def coders(self):
        """Those of the values that rest in the merge's state."""
        (step,) = (t for t in self._leaves.values() if self._do_fn(t).state_specs)
        (grouping,) = (
            t for t in self._leaves.values() if re.search("Merge/.*GroupByKey$", t.unique_name)
        )
        fn, coders = self._do_fn(step), PipelineContext(self._parts).coders
        timer = self._parts.coders[fn.timer_family_specs["ts-window_end"].timer_family_coder_id]
        (grouped,) = grouping.inputs.values()
        return {
            "key": coders[timer.component_coder_ids[0]],
            "window": coders[timer.component_coder_ids[1]],
            "merged": coders[fn.state_specs["merged"].read_modify_write_spec.coder_id],
            "grouped": coders[self._parts.pcollections[grouped].coder_id],
        }

    def _do_fn(self, step):
        payload = step.spec.payload if step.spec.urn == _FUSED[0] else b""
        return beam_runner_api_pb2.ParDoPayload.FromString(payload)

    def _collection(self, name):
        collection = self._parts.pcollections[name]
        windows = self._parts.windowing_strategies[collection.windowing_strategy_id].window_fn
        # Beam names some steps of its own after their line in its source.
        label = re.sub(r"^\d+|(?<=core\.py):\d+|(?<=util\.py):\d+", "", collection.unique_name)
        return [label, self._coder(collection.coder_id), f"{windows.urn} {windows.payload.hex()}"]

    def _coder(self, name):
        coder = self._parts.coders[name]
        inner = ", ".join(map(self._coder, coder.component_coder_ids))
        return coder.spec.urn.split(":")[2] + (f"({inner})" if inner else "")
