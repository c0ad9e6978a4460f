"""The `estimators` argument of the transforms that make rows."""

import json
from collections import Counter

import apache_beam as beam
import pyarrow.parquet
import pytest

from beam_moments import transforms
from beam_moments.transforms import FrequencyMoments, KmvFn, MomentsFn, MomentsRow, StableFn
from tests.pipelines.in_process import command
from tests.transforms.engines import batch_pipeline, collected, elements_of

RECORDS = [{"user": n * n % 4001, "bytes": n % 3} for n in range(6000)]


def test_estimates_are_those_of_scan_and_reach_parquet_and_json(capfd, tmp_path):
    (tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, RECORDS)))
    flags = "--field=user", "--weight=bytes", "--estimator=stable:p=0.5", "--estimator=kmv:k=64"
    scanned = json.loads(command(capfd, "scan", tmp_path / "in.jsonl", "--json", *flags).stdout)
    estimators = {"stable:p=0.5": StableFn(p=0.5), "kmv:k=64": KmvFn(k=64)}
    with batch_pipeline() as pipeline:
        of = FrequencyMoments.Of("user", weight="bytes", estimators=estimators)
        rows = elements_of(pipeline, RECORDS) | of | beam.Reshuffle()
        rows | beam.io.WriteToParquet(str(tmp_path / "rows"))
        found = collected(rows)

    (row,), (stored,) = found, pyarrow.parquet.read_table(*tmp_path.glob("rows*")).to_pylist()
    assert isinstance(row, MomentsRow)
    assert row._fields == (*MomentsRow._fields, "estimates")
    assert json.loads(json.dumps(row.to_dict())) == stored
    assert stored["estimates"] == [
        {"name": name}
        | {n: pytest.approx(scanned["estimates"][name][n]) for n in ("value", "lower", "upper")}
        for name in estimators
    ]
    counts = Counter(r["user"] for r in RECORDS for _ in range(r["bytes"]))
    half = row.estimates[0]
    assert half.lower < sum(count**0.5 for count in counts.values()) < half.upper
    assert (row.f0, row.exact) == (len(counts), False)


@pytest.mark.parametrize("estimators", [None, {}])
def test_without_estimators_the_row_has_no_such_field(estimators):
    (row,) = MomentsFn("user", estimators=estimators).apply(RECORDS)
    assert type(row) is MomentsRow
    assert "estimates" not in row.to_dict()
    assert not hasattr(row, "estimates")


def test_a_fractional_weight_is_bad_if_an_estimator_cannot_take_it(caplog):
    fn = MomentsFn("user", weight="w", estimators={"n": transforms.MorrisFn()})
    (row,) = fn.apply([{"user": 1, "w": 2}, {"user": 1, "w": 0.5}])
    assert (row.f1, row.bad_weight) == (2, 1)
    assert "estimators takes only whole weights" in caplog.text


@pytest.mark.parametrize(
    ("estimators", "words"),
    [
        ({"live": transforms.LiveKeysFn()}, "'live' .LiveKeysFn. needs each key's order and size"),
        ({"third": transforms.AmsSamplerFn()}, "'third' .AmsSamplerFn. takes samplers"),
        ({"all": transforms.ProfileFn()}, "'all' .ProfileFn. gives no single estimate"),
        ({"sum": KmvFn(weighted=True)}, "'sum' .KmvFn. needs weights"),
        ({"sure": KmvFn(confidence=0.99)}, "pass confidence=0.99"),
        ({"f0": KmvFn()}, "'f0' .KmvFn. needs a name"),
        ({"tombstones": KmvFn()}, "needs a name"),
        ({"users": KmvFn}, "'users' must be one of this package's CombineFns"),
        ({"users": "kmv"}, "'users' must be one of"),
        ({"users": {"type": "Kmv"}}, "'users' must be one of"),
        ({"users": {"type": "KmvFn", "k": 64}}, "'users' must be one of"),
        ([KmvFn()], "needs a name for each"),
    ],
)
def test_an_estimator_that_a_row_cannot_have_is_refused_by_name(estimators, words):
    for taker in (MomentsFn, FrequencyMoments.Of):
        with pytest.raises((TypeError, ValueError), match=words):
            taker("user", estimators=estimators)
    with pytest.raises((TypeError, ValueError), match=words):
        transforms.KafkaMoments("orders", "localhost:1", estimators=estimators)
