import msgspec
import pytest
from rich.cells import cell_len

from beam_moments.pipelines.outputs.table import WIDTH, TerminalTable
from beam_moments.transforms.rows.row import RowEstimate
from tests.pipelines.dashboard.sample_rows import LOOKALIKES, calendar_row, row, spring_days


@pytest.fixture
def table(capsys):
    def lines(*rows):
        TerminalTable().write(rows)
        printed = capsys.readouterr().out.splitlines()
        assert max(map(cell_len, printed)) <= WIDTH
        return printed

    return lines


def test_lookalike_keys_differ_even_in_different_windows(table):
    lines = table(*(row(minute, {key: 2}) for minute, key in enumerate(LOOKALIKES)))
    assert len({line for line in lines if "hottest" in line}) == len(LOOKALIKES)


@pytest.mark.parametrize("part", ["group", "field"])
@pytest.mark.parametrize("window", [{}, {"length": 0}, {"length": 0, "partial": True}])
def test_lookalike_groups_and_fields_differ(table, part, window):
    lines = table(*(row(top=0, **{part: text}, **window) for text in LOOKALIKES))
    assert len({line for line in lines if "1,000" in line}) == len(LOOKALIKES)


@pytest.mark.parametrize("length", [0, 60_000])
def test_long_keys_show_the_ends_in_which_they_differ(table, length):
    keys = {f'{{"schema":{"x" * 150},"payload":{{"id":{n}}}}}': 5 for n in (1001, 1002, 1003)}
    text = "\n".join(table(row(0, keys, length=length)))
    assert all(f'"id":{n}}}}}' in text for n in (1001, 1002, 1003))


def test_days_have_one_title_and_their_local_dates(table):
    title, heading, *lines = table(*spring_days(top=0))
    assert title.startswith("user in orders, per day in America/New_York.")
    assert heading.startswith("day (America/New_York) ")
    assert [line[:27].rstrip() for line in lines] == [
        "2024-03-08",
        "2024-03-09",
        "2024-03-10 (23h)",
        "2024-03-11",
        "2024-03-12",
    ]


@pytest.mark.parametrize(
    ("window", "label"),
    [
        (("day", "2024-05-01", "2024-05-02", "Pacific/Kiritimati"), "2024-05-01 "),
        (("day", "2024-05-01", "2024-05-02", "Pacific/Honolulu"), "2024-05-01 "),
        (("week", "2024-04-29", "2024-05-06", "Asia/Tokyo"), "week of 2024-04-29 "),
        (("month", "2024-05-01", "2024-06-01", "America/Argentina/Buenos_Aires"), "2024-05 "),
    ],
)
def test_a_calendar_window_goes_by_its_local_date(table, window, label):
    lines = table(calendar_row(*window, top=0))
    assert lines[-1].startswith(label)
    assert window[3] in lines[0]


def test_a_zone_that_is_unknown_here_still_gives_the_date(table):
    tokyo = calendar_row("day", "2024-05-01", "2024-05-02", "Asia/Tokyo", top=0)
    assert table(msgspec.structs.replace(tokyo, timezone="Asia/New"))[-1].startswith("2024-05-01")


@pytest.mark.parametrize(
    ("fields", "heading"),
    [(["user"], "records F1"), (["tags[]"], "elements F1"), (["user", "a[].b"], "count F1")],
)
def test_the_heading_of_f1_says_what_it_counts(table, fields, heading):
    assert table(*(row(field=field) for field in fields))[1][:37].endswith(f" {heading}")


def test_live_keys_have_names_units_and_intervals(table):
    live = {
        "live_keys": RowEstimate(52_000, 51_000, 53_100, False),
        "live_bytes": RowEstimate(1.5e9, 9.8e8, None, False),
        "tombstones": RowEstimate(0, 0, 0, True),
    }
    assert table(row(length=0, top=0, estimates=row().estimates | live))[-3:] == [
        "  live keys:  52,000 (51,000 to 53,100)",
        "  live bytes: 1.5 GB (980 MB to any)",
        "  tombstones: 0",
    ]
