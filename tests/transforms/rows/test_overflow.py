"""The warning about the groups that share (other)."""

import random
import re
from collections import Counter

import apache_beam as beam
import pytest
from apache_beam.transforms.window import FixedWindows, TimestampedValue

from beam_moments.transforms import FrequencyMoments, MomentsFn
from tests.pipelines.in_process import command
from tests.transforms.engines import run_each


def named_in(warning):
    return {name: float(share) for name, share in re.findall(r"(\w+) \(([\d.]+)%\)", warning)}


def without_a_row(names, max_groups):
    rows = MomentsFn("g", by="g", max_groups=max_groups).apply([{"g": name} for name in names])
    return sorted(set(names) - {row.group for row in rows})


@pytest.mark.parametrize("groups", [300, 20_000])
@pytest.mark.parametrize("order", ["shuffled", "first", "last"])
def test_the_busiest_hidden_groups_are_named_however_the_work_is_split(caplog, groups, order):
    names = [f"g{n}" for n in range(groups)]
    first, second, *_ = without_a_row(names, 50)
    chance = random.Random(1)
    busy, rest = [first] * 14_000 + [second] * 4_000, chance.choices(names, k=22_000)
    values = rest + busy if order == "last" else busy + rest
    if order == "shuffled":
        chance.shuffle(values)

    fn = MomentsFn("g", by="g", max_groups=50)
    coder, parts = fn.get_accumulator_coder(), []
    for start in range(0, len(values), 9_000):
        part = fn.add_inputs(fn.create_accumulator(), [{"g": g} for g in values[start:][:9_000]])
        parts.append(coder.decode(coder.encode(part)))
    caplog.clear()
    fn.extract_output(fn.merge_accumulators(parts))

    (warning,) = caplog.messages
    assert "max_groups=50" in warning
    named, truth = named_in(warning), Counter(values)
    assert list(named)[:2] == [first, second]
    for name, share in named.items():
        assert share <= truth[name] / 400 < share + 100 / 256 + 0.1


def test_a_later_window_warns_only_of_a_large_group_that_is_new(caplog):
    names = [f"g{n}" for n in range(60)]
    large = without_a_row(names, 5)[0]
    windows = [names, names, names + [large] * 40, names + [large] * 60]
    records = [{"g": g, "t": t} for t, groups in enumerate(windows) for g in groups]
    steps = (
        beam.Map(lambda record: TimestampedValue(record, record["t"]))
        | beam.WindowInto(FixedWindows(1))
        | FrequencyMoments.Of("g", by="g", max_groups=5)
    )
    caplog.clear()
    run_each({"": records}, steps)
    _, second = (message for message in caplog.messages if "(other)" in message)
    assert named_in(second)[large] == 41


def test_the_command_names_its_flag_and_shows_a_group_as_text(capfd, tmp_path):
    names = [f"\x1b[2J{n}" for n in range(4)]
    (tmp_path / "in.csv").write_text("\n".join(["g", *names]))
    done = command(capfd, "scan", tmp_path / "in.csv", "--field=g", "--by=g", "--max-groups=1")
    assert "--max-groups 1 " in done.stderr
    assert done.stderr.count("(25%)") == 3
    assert "\x1b" not in done.stderr
