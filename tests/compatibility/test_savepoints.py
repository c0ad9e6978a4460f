"""What a Flink savepoint of each release depends on, checked without Flink."""

import json
from base64 import b64decode
from functools import partial

import pytest

from beam_moments.pipelines.runners.portable import submission
from beam_moments.transforms.text import messages
from tests.compatibility.inputs import KEYS, TIME
from tests.compatibility.jobs import JOBS, Graph, merge_step, partials, steps
from tests.compatibility.releases import cases
from tests.exact_rows import moments, values
from tests.pipelines.in_process import command


@pytest.fixture(scope="module")
def topic(kafka):
    # The per-topic job has the name in its state's key.
    name = kafka.topic(name="keys")
    kafka.topic(name=f"{name}-rows")
    kafka.send_keys(name, KEYS, TIME)
    return name


@pytest.mark.parametrize(("release", "job"), cases("savepoints"))
def test_a_job_finds_its_saved_state_and_counts_on(
    samples, release, kafka, topic, capfd, monkeypatch, job
):
    # It would take over this process's standard error for good.
    monkeypatch.setattr(submission, "silence_worker_threads", lambda: None)
    # Loading the command's job makes a process its worker, which names settings as flags.
    monkeypatch.setattr(messages, "_spelling", messages.as_keyword)
    released, (_, build) = samples(release, "savepoints")[job], JOBS[job]
    build = partial(build, command=partial(command, capfd), topic=topic, brokers=kafka.brokers)
    pipeline = build(live=True)
    graph = Graph(pipeline)
    assert graph.boundaries() == released["boundaries"]
    if not job.startswith("side-by-side"):
        saved = [{name: b64decode(text) for name, text in s.items()} for s in released["bytes"]]
        check = check_samplers if job == "ams-moment" else check_sketches
        check(pipeline, graph.coders(), saved, partials(build(live=False)))


def check_sketches(pipeline, coders, saved, arrivals):
    # New records must arrive under the key and in the window that the saved state has.
    (saved,), ((key, arriving, window),) = saved, arrivals
    assert coders["key"].encode(key) == saved["key"]
    assert coders["window"].encode(window) == saved["window"]

    grouped_key, grouped = coders["grouped"].decode(saved["grouped"])
    assert grouped_key == key
    fn = merge_step(pipeline).transform.fn
    merged = fn.add_input(coders["merged"].decode(saved["merged"]), arriving)
    merged = fn.extract_output(fn.add_input(merged, grouped))
    labelled = steps(pipeline)
    if rows := labelled.get("Rows"):
        ((row,),) = rows.transform.fn.process((key, merged), *rows.transform.args)
        assert values(json.loads(row.to_json())) == moments(3 * KEYS)
    elif rows := labelled.get("FrequencyMoments.Of(@key)/Rows"):
        (row,) = rows.transform.fn.process((key, merged), window)
        assert (row.records, row.f0, row.f2) == (18, 3, 81 + 36 + 9)
    else:
        assert (merged.estimate().f0.value, merged.estimate().f2.value) == (3, 81 + 36 + 9)


def check_samplers(pipeline, coders, saved, arrivals):
    fn = merge_step(pipeline).transform.fn
    merged = fn.create_accumulator()
    for state, (_, (shard, arriving), window) in zip(saved, arrivals, strict=True):
        assert coders["key"].encode(shard) == state["key"]
        assert coders["window"].encode(window) == state["window"]
        # Each key must go to the shard that it went to. No two sets of KEYS have the same F2.
        assert coders["merged"].decode(state["merged"]).estimate() == arriving.estimate()
        merged = fn.add_input(merged, coders["grouped"].decode(state["grouped"])[1])
    assert fn.extract_output(merged).value == 9 + 4 + 1
