"""Reads what the page shows, and writes what it should show of a row, without the page's code."""

import re
import time
from datetime import UTC, datetime
from decimal import ROUND_HALF_UP, Decimal
from typing import NamedTuple
from urllib.parse import parse_qsl, urlencode, urlsplit
from zoneinfo import ZoneInfo

from beam_moments.transforms.rows.row import to_datetime, to_millis

PATIENCE = 20
# The words by which the page gives each reason for a window without a row.
REASONS = {
    "before": "older than the first that is kept",
    "forgotten": "Memory no longer holds this window",
    "thinned": "row has been thinned away",
    "gap": r"has no row: (no records came|.* had no records, or the job did not run)",
    "group": r"has no row in this window\. Others do",
    "open": "is still open",
    "future": "has not begun",
    "overdue": "has no row so far",
}
_READ = """() => {
  const all = (selector, node = document) => [...node.querySelectorAll(selector)];
  const texts = (selector, node) => all(selector, node).map((each) => each.textContent);
  const streams = document.querySelector("#streams");
  return {
    subject: streams.hidden ? texts("#subject")[0] : streams.selectedOptions[0].textContent,
    names: texts("#window-span, #top-span"),
    title: document.querySelector("#window-title").firstChild.textContent,
    figures: texts(".chart .figure strong"),
    top: all("#top tbody tr").map((line) => [0, 1].map((n) => line.cells[n].firstChild.textContent
      + (line.cells[n].firstChild.textContent === "≈ " ? line.cells[n].childNodes[1].data : ""))),
    absence: texts("#window-absence .absence > p")[0] ?? null,
  };
}"""


class Shown(NamedTuple):
    source: str
    field: str
    group: str | None
    window: str
    # Records, distinct keys, the hottest key's share, and entropy.
    figures: list[str]
    top: list[list[str]]
    # One of REASONS, if there is no row.
    reason: str | None = None


def shown(page):
    found = page.evaluate(_READ)
    source, _, rest = found["subject"].partition(" · ")
    field = rest.partition(" · ")[0].removeprefix("field ")
    group = re.fullmatch("Top keys in (?:group|partition) (.*)", found["title"])
    # The name is written twice, and the two must agree.
    window = " / ".join(dict.fromkeys(found["names"]))
    reason = found["absence"]
    if reason:
        reason = next((name for name, words in REASONS.items() if re.search(words, reason)), reason)
    return Shown(source, field, group and group[1], window, found["figures"], found["top"], reason)


def of_row(row, now):
    """Returns what the page should show of the row, when the server's clock is at `now`."""
    share = row.top[0].count / row.estimates["f1"].value
    figures = [
        f"{row.records:,}",
        f"{row.estimates['f0'].value:,.0f}",
        percent(share),
        _rounded(row.estimates["entropy"].value, 2),
    ]
    top = [[e.key, f"{'' if e.lower == e.upper else '≈ '}{e.count:,.0f}"] for e in row.top]
    if row.window == "day":
        name = f"{row.window_start.astimezone(ZoneInfo(row.timezone)):%F} {row.timezone}"
    else:
        name = span_name(to_millis(row.window_start), to_millis(row.window_end), now) + " UTC"
    return Shown(row.source, row.field, row.group, name, figures, top)


def of_absence(source, field, group, window, reason):
    return Shown(source, field, group, window, ["–"] * 4, [], reason)


def percent(share):
    return _rounded(100 * share, 2 if share < 0.01 else 1 if share < 0.1 else 0) + "%"


def _rounded(value, digits):
    return str(Decimal(value).quantize(Decimal(10) ** -digits, ROUND_HALF_UP))


def span_name(start, end, now):
    start, end, now = map(to_datetime, (start, end, now))
    first = f"{start:%H:%M}" if start.date() == now.date() else f"{start:%F %H:%M}"
    return f"{first} – {end:%H:%M}" if end.date() == start.date() else f"{first} – {end:%F %H:%M}"


def span_named(text, now):
    """Returns the start and the end of the span whose name the text begins with."""
    day, start, last_day, end = re.match(r"(?:(\S+) )?(\S+) – (?:(\S{10}) )?(.{5})", text).groups()
    day = day or f"{to_datetime(now):%F}"
    return millis(f"{day} {start}"), millis(f"{last_day or day} {end}")


def millis(text):
    return to_millis(datetime.fromisoformat(text).replace(tzinfo=UTC))


def eventually(read, expected):
    deadline = time.monotonic() + PATIENCE
    while (found := read()) != expected:
        assert time.monotonic() < deadline, f"\nfound    {found}\nexpected {expected}"
        time.sleep(0.02)


def expect_shown(page, expected):
    eventually(lambda: shown(settled(page)), expected)


def settled(page):
    """Returns the page once it has drawn its address."""
    eventually(lambda: page.evaluate("document.querySelector('main').ariaBusy"), "false")
    return page


def _laid_out(page):
    """A chart takes its size a frame after the page around it has."""
    frames = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"
    settled(page).evaluate(frames)
    return page


def go(page, url, **parts):
    """Follows a link as if from another site: the page loads afresh."""
    if page.url != "about:blank":
        page.evaluate("history.pushState(null, '', '?elsewhere')")
    parts = {name.rstrip("_"): value for name, value in parts.items() if value is not None}
    page.goto(f"{url}#{urlencode(parts)}" if parts else url)
    return settled(page)


def address(page):
    return dict(parse_qsl(urlsplit(page.evaluate("location.href")).fragment))


def url_of(command):
    """Waits for a running command to name its page."""
    return command.wait_for(lambda: re.search(r"http://\S+/", command.stderr), 300)[0]


def charted(page):
    """Returns the two ends of the charts' range, as its fields have them."""
    settled(page)
    return tuple(millis(page.locator(end).input_value()) for end in ("#from", "#to"))


def type_time(page, label, text):
    field = settled(page).get_by_label(label, exact=True)
    field.fill(text)
    field.press("Enter")


def spot(page, across, up=0.5, chart=0):
    """Returns the place on the screen at these fractions of a chart's width and height."""
    plot = _laid_out(page).locator(".u-over").nth(chart)
    plot.evaluate("(plot) => plot.scrollIntoView({block: 'center'})")
    box = plot.bounding_box()
    return box["x"] + across * box["width"], box["y"] + (1 - up) * box["height"]


def figure(page, title):
    return page.locator(".chart", has=page.get_by_role("heading", name=title)).locator(".figure")


def tally(page, title):
    return page.locator("#tally div", has_text=title).locator("dd")


def line(page, source):
    """Returns the source's line of the overview."""
    return page.locator(f'#sources tr[data-id="{source}"]')


def painted(page, chart, across, up):
    """Whether a chart is blue at that fraction of its plot's width and height."""
    return blue_in(page, chart, across, up, 0) > 0


def blue_in(page, chart, across, up=1, down=1):
    """Counts the blue pixels of a column of a chart, from `up` over `down` of its height."""
    script = """(plot, [across, up, down]) => {
      const canvas = plot.querySelector("canvas");
      const outer = canvas.getBoundingClientRect();
      const inner = plot.querySelector(".u-over").getBoundingClientRect();
      const x = inner.left - outer.left + across * inner.width;
      const y = inner.bottom - outer.top - up * inner.height;
      const { data } = canvas.getContext("2d").getImageData(x, y, 1, down * inner.height || 1);
      return data.filter((red, at) => at % 4 === 0 && data[at + 2] - red > 60).length;
    }"""
    return _laid_out(page).locator(".plot").nth(chart).evaluate(script, [across, up, down])
