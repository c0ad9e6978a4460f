import pytest

from beam_moments.pipelines.survey.reading.retention import find_deletions

NOW = 1000


@pytest.mark.parametrize(
    ("partitions", "retention", "before", "doubts"),
    [
        pytest.param([(0, 900, 10), (0, 900, 500)], -1, None, {}, id="nothing deleted"),
        pytest.param([(5, 900, 10), (9, 900, 20), (0, 900, 70)], -1, 20, {}, id="the latest"),
        pytest.param([(5, 900, 10), (3, 4, 990)], -1, 10, {1: 990}, id="quiet"),
        pytest.param([(5, 900, 10), (900, 900, None)], -1, 10, {1: NOW}, id="emptied"),
        pytest.param([(0, 900, 10), (0, 0, None)], -1, None, {}, id="never written"),
        pytest.param([(9, 9, None), (0, 0, None)], 100, NOW, {}, id="all emptied"),
        pytest.param([(5, 900, 902), (3, 4, 990), (4, 4, None)], 100, 902, {}, id="expired"),
        pytest.param([(5, 900, 890), (3, 800, 990)], 100, 900, {1: 990}, id="a burst after quiet"),
        pytest.param([(5, 900, 950), (5, 900, 960)], 100, 960, {}, id="deleted while young"),
    ],
)
def test_only_a_busy_partition_shows_until_when_records_were_deleted(
    partitions, retention, before, doubts
):
    """Each partition has its first offset, its end, and the time of its first record."""
    firsts, ends, times = (
        {at: value for at, value in enumerate(column) if value is not None}
        for column in zip(*partitions, strict=True)
    )
    assert find_deletions(firsts, ends, times, retention, NOW) == (before, doubts)
