import pickle

import pytest

from beam_moments import transforms
from beam_moments.pipelines.jobs.estimators import parse_estimator
from beam_moments.pipelines.jobs.from_options import make_job
from beam_moments.pipelines.settings.options import Options
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.sketches import AmsSampler, HyperLogLog, Kmv, StableSketch, TugOfWar
from beam_moments.transforms.sketches.catalogue import ESTIMATORS


def job_with(text, **options):
    return make_job(Options(field=("k",), estimator=(text,), **options), topics=False)


def built(job):
    (row_sketch,) = job.sketch_config.empty()
    return row_sketch.estimators


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_name_is_a_public_combine_fn_that_builds_empty_sketches_after_a_pickle(name):
    assert type(parse_estimator(name)).__name__ in transforms.__all__
    job = pickle.loads(pickle.dumps(job_with(name)))
    built(job)[name].update(["a"])
    assert (built(job)[name].kind, built(job)[name].estimate().value) == (name, 0)
    assert job.selection.whole_weights == (name in ("morris", "non-zero", "ams-sampler"))
    assert job.sketch_config.one_pass == [name] * (name == "ams-sampler")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("kmv:k=1e3", Kmv(k=1000)),
        (
            " HLL : Registers = 64 , seed=18446744073709551615",
            HyperLogLog(registers=64, seed=2**64 - 1),
        ),
        ("tug_of_war:epsilon=0.1", TugOfWar.for_error(0.1, 0.05)),
        ("stable:p=0.5,epsilon=0.2,delta=0.01", StableSketch.for_error(0.2, 0.01, p=0.5)),
        (
            "ams-sampler:epsilon=0.5,order=2,universe=99",
            AmsSampler.for_error(0.5, 0.05, order=2, universe=99),
        ),
    ],
)
def test_parameters_or_a_guarantee_size_the_sketch(text, expected):
    assert repr(built(job_with(text))) == repr({text: expected})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hyperloglog", "choose from morris, .*Did you mean hll"),
        ("profile", "choose from"),
        ("", "choose from"),
        ("kmv:size=3", "size is not a parameter.*k, seed; or else epsilon, delta"),
        ("kmv:k=5,epsilon=0.1", "k is not a parameter"),
        ("kmv:delta=0.1", "or else epsilon, delta"),
        ("trailing-zeros:epsilon=0.1", "takes groups, seed$"),
        ("ams-sampler:g=1", "g is not a parameter"),
        ("ams-sampler:epsilon=0.1", "needs universe"),
        ("kmv:4096", "name=number"),
        ("kmv:k=many", "name=number"),
        ("kmv:k=1,k=2", "twice"),
        ("kmv:k=1.5", "whole number"),
        ("kmv:k=inf", "whole number"),
        ("kmv:k=0", "at least 1"),
        ("kmv:k=1e12", "limited to 256 MiB"),
        ("hll:registers=1000", "512 or 1024"),
        ("stable:p=nan", "p must be between"),
    ],
)
def test_a_mistake_is_named_with_the_valid_choices(text, message):
    with pytest.raises(UsageError, match=message):
        parse_estimator(text)


def test_signed_weights_need_a_sketch_that_can_delete():
    for text in "tug-of-war", "count-sketch", "non-zero", "stable:p=0.5":
        assert built(job_with(text, signed=True, weight="w"))[text].deletions
    for text in "kmv", "morris", "stable:p=0.4":
        with pytest.raises(
            UsageError, match="count-sketch, non-zero, tug-of-war and stable with p"
        ):
            job_with(text, signed=True, weight="w")
