from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_moments.transforms.decoding.columns.ambiguity import AmbiguousValueError
from beam_moments.transforms.decoding.selection import Selection
from beam_moments.transforms.decoding.times.reading import TimeReader, parse_moment
from beam_moments.transforms.errors import UsageError

pytestmark = pytest.mark.usefixtures("spelt_as_flags")

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def millis(moment):
    moment = datetime.fromisoformat(moment) if isinstance(moment, str) else moment
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH) // timedelta(milliseconds=1)


def read(values, time_format=None, timezone=None, reader=None):
    reader = reader or TimeReader(time_format, timezone, one_writer=False)
    times, faults = reader.read(values if isinstance(values, pa.Array) else pa.array(values))
    return [None if fault else time for time, fault in zip(times.tolist(), faults, strict=True)]


def file_reader():
    return TimeReader(None, None, one_writer=True)


SPELLINGS = {
    "2015-09-23T14:46:58": [
        *("2015-09-23T14:46:58Z", "2015-09-23 14:46:58", "2015-09-23t14:46:58z"),
        *("2015-09-23T20:16:58+05:30", "2015-09-23 10:46:58 -0400", "2015-09-23 16:46:58+02"),
        *("2015-09-23 14:46:58 UTC", "2015-09-23 16:46:58 +0200 CEST", " 2015/9/23 14:46:58 "),
        *("2015-09-23T16:46:58+02:00[Europe/Paris]", "20150923T144658Z", "20150923144658"),
        *("[23/Sep/2015:07:46:58 -0700]", "Wed, 23 Sep 2015 14:46:58 GMT", "23-SEP-15 14:46:58"),
        *("Wed Sep 23 14:46:58 2015", "Wed Sep 23 10:46:58 EDT 2015", "23.09.2015 14:46:58"),
        *("Wed Sep 23 2015 16:46:58 GMT+0200 (Central European Summer Time)",),
        *("9/23/2015 2:46:58 PM", "September 23rd, 2015 at 2:46:58\u202fp.m."),
        *("Sep 23, 2015 @ 14:46:58.000", "September 23rd 2015, 14:46:58.000"),
        *("23-SEP-15 02.46.58.000000000 PM", "23-SEP-15 04.46.58.000000 PM +02:00"),
        *("2015-09-23-14.46.58.000000", "23.9.2015 14.46.58", "23/Sep/15 2:46:58 PM"),
        *("September 23, 2015, 16:46:58 (UTC+02:00)", "2015-09-23 14:46:58 (UTC)"),
        *("2015/09/23 4:46:58 PM GMT+2", "Wed 23 Sep 2015 02:46:58 PM UTC"),
        *("1443019618", "1443019618000", "1443019618000000", "1443019618000000999"),
    ],
    "2015-09-23T14:46:58.770": [
        *("2015/09/23 14:46:58.77", "2015-09-23 14:46:58,770", "2015-09-23T14:46:58.770999999Z"),
        *("1443019618.77", "1443019618770.9", "Sep 23, 2015 @ 14:46:58.770"),
        *("Sep 23 2015  2:46:58:770PM", "[Wed Sep 23 14:46:58.770123 2015]"),
    ],
    "2015-09-23": ["2015-09-23", "20150923", "23 Sep 2015", "Sep 23, 2015", "9/23/2015 12:00 AM"],
    "2015-09-24": ["2015-09-23T24:00:00"],
    "2015-05-05T12:30": ["05/05/2015 12:30 pm"],
    "2016-12-31T23:59:59.999": ["2016-12-31T23:59:60Z"],
    "1969-12-31T23:59:59.999": ["-0.0001", "1969-12-31T23:59:59.9999"],
    "9999-12-31T23:59:59": ["9999-12-31T23:59:59"],
}
BAD = [
    *("", "soon", "12:30:00", "Sep 12 10:15:30", "12 Sep 10:15:30", "2015-02-29", "2015-13-01"),
    *("2015-09-23 25:00", "2015-09-23 24:01", "2015-09-23 13:00 PM", "2015-09-23 10:00 CST"),
    *("10000-01-01", "0000-01-01", "9999-12-31T23:00-05:00", "9" * 19, "9" * 30, "20151340"),
    *("01/02/2024", "13/01/24", "1.44302E+12", "NaN", "2015-09-23" + " " * 200, None),
    *("2015-09-23 14.46", "2015-09-23 14:46:58:7", "2015-09-23 14:46 (UTC", "Sep 23 14.46.58"),
    *("2015-09-23 08:00:00 14:46:58", "2015-09-23 14:46.50", "2015-09-23 14:46:58 (CST)"),
]


def test_every_spelling_is_read_alone_and_among_others():
    cases = [(text, millis(moment)) for moment, texts in SPELLINGS.items() for text in texts]
    cases += [(text, None) for text in BAD]
    texts = [text for text, _ in cases]
    assert list(zip(texts, read(texts), strict=True)) == cases
    assert [(text, *read(pa.array([text], pa.string()))) for text in texts] == cases


@pytest.mark.parametrize(
    "time_format",
    ["%d/%m/%Y %H:%M:%S.%f", "%m/%d/%y %I:%M %p", "%Y%j%H", "%A %d %B %Y, %Hh%M", "%FT%T.000%z"],
)
@given(st.lists(st.datetimes(datetime(1969, 1, 1), datetime(2068, 1, 1)), min_size=1, max_size=8))
def test_a_format_reads_as_strptime_does(time_format, moments):
    spelled_out = time_format.replace("%FT%T", "%Y-%m-%dT%H:%M:%S")
    texts = [moment.replace(tzinfo=UTC).strftime(spelled_out) for moment in moments]
    expected = [millis(datetime.strptime(text, spelled_out)) for text in texts]
    assert read(texts, time_format) == expected


@given(st.lists(st.datetimes(datetime(2, 1, 1), datetime(9998, 1, 1)), min_size=1, max_size=8))
def test_local_times_agree_with_zoneinfo(moments):
    zone = ZoneInfo("America/New_York")
    folds = [{millis(each.replace(tzinfo=zone, fold=fold)) for fold in (0, 1)} for each in moments]
    expected = [each.pop() if len(each) == 1 else None for each in folds]
    assert read([each.isoformat() for each in moments], timezone=zone.key) == expected


def test_a_local_time_that_came_twice_or_never_is_bad():
    texts = ["2024-10-27 01:59:59", "2024-10-27 02:30", "2024-10-27 03:00", "2024-03-31 02:30"]
    expected = [millis("2024-10-26T23:59:59"), None, millis("2024-10-27T02:00"), None]
    assert read(texts, timezone="Europe/Berlin") == expected


def test_the_timezone_applies_only_to_times_without_one():
    texts = ["2024-01-01 05:30", "2024-01-01T00:00Z", "1704067200", "20240101053000"]
    assert read(texts, timezone="+05:30") == [millis("2024-01-01")] * 4


def test_typed_times_are_floored_and_naive_ones_are_local():
    assert read(pa.array([-1, 1_999_999, None], pa.timestamp("ns", "UTC"))) == [-1, 1, None]
    assert read(pa.array([0, 2**62], pa.timestamp("s")), timezone="+01") == [-3_600_000, None]


def test_a_format_gives_the_unit_of_a_number():
    assert read([60_000], "epoch-ms") == [60_000]
    assert read([20150923, 10**18], "epoch-s") == [20_150_923_000, None]
    assert read(["45293.041666666664"], "excel") == [millis("2024-01-02T01:00")]


def test_a_file_shows_the_order_of_day_and_month_by_its_other_dates():
    assert read(["01/02/2024", "25/02/2024"], reader=file_reader())[0] == millis("2024-02-01")
    assert read(["01/02/2024", "2/25/2024"], reader=file_reader())[0] == millis("2024-01-02")


@pytest.mark.parametrize(
    ("batches", "remedy"),
    [
        ([["1/2/2024 3:04 PM"]], "'%d/%m/%Y %I:%M %p' or --time-format '%m/%d/%Y %I:%M %p'"),
        ([["13.01.24 03:04:05.678+01:00"]], "'%d.%m.%y %H:%M:%S.%f%z'"),
        ([["25/02/2024", "02/25/2024", "01/02/2024"]], "'%d/%m/%Y'"),
        ([["25/02/2024", "01/02/2024"], ["02/25/2024"]], "'%d/%m/%Y'"),
        ([["45293.5"]], "--time-format excel"),
    ],
)
def test_a_file_that_leaves_doubt_is_asked_about(batches, remedy):
    reader = file_reader()
    for batch in batches[:-1]:
        read(batch, reader=reader)
    with pytest.raises(AmbiguousValueError, match=remedy):
        read(batches[-1], reader=reader)


def test_days_since_1970_are_local_dates():
    expected = [millis("2026-05-01"), millis("1969-12-31"), millis("1970-01-01T12:00"), None]
    assert read(["20574", "-1", "0.5", "9" * 19], "epoch-days") == expected
    assert read([20574], "epoch-days", "Asia/Tokyo") == [millis("2026-05-01T00:00+09:00")]


def test_a_day_or_month_that_a_format_leaves_out_is_the_first():
    assert read([202402, 202413, 202400], "%Y%m") == [millis("2024-02-01"), None, None]
    assert read([2024, 202401], "%Y") == [millis("2024-01-01"), None]
    assert read(["Mar 2024"], "%b %Y") == [millis("2024-03-01")]


def test_seconds_counted_from_zero_are_not_taken_for_spreadsheet_days():
    assert read([0, 45, 45_293], reader=file_reader()) == [0, 45_000, 45_293_000]


def test_a_moment_on_the_command_line_is_read_or_refused():
    assert parse_moment("2024-07-01 02:00", "Europe/Berlin") == millis("2024-07-01")
    for text in ("01/02/2024", "yesterday", "2024", ""):
        with pytest.raises(UsageError, match="Write it like"):
            parse_moment(text, None)


@pytest.mark.parametrize(
    "time_format",
    ["yyyy-MM-dd", "%H:%M", "%F %Q", "%F %I:%M", "%F %Y", "%", "%Y-%M-%d", "%Y-%M", "%m"],
)
def test_a_format_that_cannot_give_a_time_is_refused(time_format):
    with pytest.raises(UsageError, match="--time-format"):
        Selection(("a",), time_format=time_format)


@pytest.mark.parametrize("timezone", ["Mars/Olympus", "Europe", "+25:00", ""])
def test_an_unknown_timezone_is_refused(timezone):
    with pytest.raises(UsageError, match="--timezone"):
        Selection(("a",), timezone=timezone)


@pytest.mark.parametrize(
    ("zone", "day", "number", "start"),
    [
        ("America/Santiago", "2024-09-08", "19974", "2024-09-08T04:00"),
        ("America/Havana", "2023-11-05", "19666", "2023-11-05T04:00"),
    ],
)
def test_a_date_is_the_start_of_its_day_where_the_clocks_change_at_midnight(
    zone, day, number, start
):
    spellings = [day, day.replace("-", ""), f"{day} 00:00"]
    assert read(spellings, timezone=zone) == [millis(start), millis(start), None]
    assert read([number], "epoch-days", zone) == [millis(start)]
