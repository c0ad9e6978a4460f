import json
import re

import pytest

from beam_moments.pipelines.commands import plan
from beam_moments.pipelines.jobs.estimators import parse_estimator
from beam_moments.pipelines.settings.options import Options
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.sketches import Profile
from beam_moments.transforms.sketches.catalogue import ESTIMATORS


def planned(capsys, **options):
    plan.run(Options(json=True, **options))
    return {row["estimator"]: row for row in map(json.loads, capsys.readouterr().out.splitlines())}


def test_real_sizes_stand_beside_the_papers(capsys):
    rows = planned(capsys, epsilon=0.1, delta=0.05, order=2, universe=10_000)
    assert list(rows) == list(ESTIMATORS)
    assert rows["kmv"]["textbook_parameters"]["k"] == 9600
    assert rows["adaptive-sample"]["textbook_parameters"]["capacity"] == 57_600
    assert rows["tug-of-war"]["textbook_parameters"] == {"copies": 1600, "groups": 9}
    assert rows["ams-sampler"]["textbook_parameters"]["copies"] == 8 * 2 * 100 * 100
    assert "factor" in rows.pop("trailing-zeros")["refused"]
    assert all(r["bytes"] < r["textbook_bytes"] and not r["refused"] for r in rows.values())


def test_each_line_of_the_table_can_be_given_to_the_estimator_option(capsys):
    plan.run(Options(epsilon=0.03, delta=0.01, p=0.5, universe=100))
    texts = re.findall(r"[a-z-]+:\S+=\S+", capsys.readouterr().out)
    assert len(texts) == len(ESTIMATORS) - 1
    for text in texts:
        name = text.partition(":")[0]
        extra = {"stable": ",p=0.5", "ams-sampler": ",universe=100"}.get(name, "")
        sized = parse_estimator(f"{name}:epsilon=0.03,delta=0.01{extra}")
        assert parse_estimator(text).display_data() == sized.display_data()


@pytest.mark.parametrize(("epsilon", "delta"), [(0.05, 0.05), (1e-4, 1e-9), (1e-9, 1e-30)])
def test_a_size_past_the_limit_is_said_within_100_columns(capsys, epsilon, delta):
    plan.run(Options(epsilon=epsilon, delta=delta))
    text = capsys.readouterr().out
    assert re.search(r"ams-sampler: too large: .* would take [\d,]+ MiB", " ".join(text.split()))
    assert max(map(len, text.splitlines())) <= 100


def test_an_order_that_no_size_can_promise_spoils_only_its_own_line(capsys):
    rows = planned(capsys, order=0.5)
    assert "order must be between 1" in rows["ams-sampler"]["refused"]
    assert rows["kmv"]["refused"] is None


def test_an_absurd_error_is_a_usage_error():
    with pytest.raises(UsageError, match="--epsilon"):
        plan.run(Options(epsilon=1e-200))


def test_the_chosen_profile_is_shown_with_a_size_that_holds(capsys):
    sizes = {"sample": 1024, "heavy": 512}
    row = planned(capsys, profile=tuple(sizes.items()), universe=100_000)["profile"]
    sketch = Profile(**sizes)
    sketch.update([f"user-{number:08}" for number in range(100_000)], range(1, 100_001))
    assert row["bytes"] / 3 < len(sketch.to_bytes()) <= row["bytes"]
    assert row["epsilon"] == pytest.approx(1.96 / 32, rel=1e-3)
    plan.run(Options(profile=tuple(sizes.items())))
    assert "--profile sample=1024,heavy=512 it stores at most" in capsys.readouterr().out
