"""The list of sources, and the list of changes."""

from playwright.sync_api import expect

from tests.integration.dashboard.screen import expect_shown, line, of_row
from tests.pipelines.dashboard.sample_rows import NOON, flat, hot_rows, row


def test_a_hot_keys_line_tells_its_first_share_from_its_latest_and_since_when(visit, add):
    add([*hot_rows(), row(22, flat() | {"bot": 9000}), row(22, source="payments")])
    page = visit()
    orders = line(page, "orders")
    expect(orders.locator(".state")).to_have_text("▲ Hot keysince 12:20bot began at 50%")
    expect(orders.locator(".hottest")).to_have_text("bot90%")
    expect(page.locator("#overview")).to_contain_text("Times are UTC")
    orders.get_by_role("button", name="since 12:20").click()
    expect_shown(page, of_row(hot_rows()[20], NOON))


def test_each_field_has_its_busiest_key(visit, add):
    add([row(field="account"), row(0, flat(40) | {"de": 600}, field="country"), row(source="logs")])
    keys = line(visit(), "orders").locator(".hottest > div")
    expect(keys).to_have_text(["accountuser-01.0%", "countryde60%"])


def test_a_partial_window_is_marked(visit, add):
    add([row(partial=True), row(source="payments")])
    page = visit()
    expect(line(page, "orders").locator(".records")).to_have_text("1,000 / 1 minpartial")
    expect(line(page, "payments").locator(".records")).to_have_text("1,000 / 1 min")


def test_a_source_that_stopped_shows_neither_its_old_rate_nor_its_old_trend(visit, add):
    add([row(n) for n in range(30)] + [row(n, source="payments") for n in range(40)])
    orders = line(visit(), "orders")
    expect(orders.locator(".state")).to_have_text("◌ Stalesince 12:30")
    expect(orders.locator(".records, .distinct, .hottest")).to_have_text(["–"] * 3)
    expect(orders.locator(".trend i")).to_have_class([""] * 20 + ["none"] * 10)
    expect(orders.locator(".ended")).to_have_text("10 min ago")


def test_sources_keep_their_places_under_the_pointer(visit, add):
    def both(minute, orders, payments):
        return [row(minute, flat(orders)), row(minute, flat(payments), source="payments")]

    add(both(0, 100, 101))
    page = visit()
    names = page.locator("#sources .name")
    page.get_by_role("button", name="Records a window").click()
    expect(names).to_have_text(["payments", "orders"])
    names.first.hover()
    add(both(1, 102, 100))
    expect(line(page, "orders")).to_contain_text("1,020")
    assert names.all_inner_texts() == ["payments", "orders"]
    page.mouse.move(0, 0)
    add(both(2, 103, 100))
    expect(names).to_have_text(["orders", "payments"])


def test_changes_are_counted_searched_and_listed_to_the_last(visit, add):
    add([each for n in range(130) for each in hot_rows(f"bot-{n:03}", source=f"topic-{n}", top=2)])
    page = visit()
    listed, note = page.locator("#change-list li"), page.locator("#changes-note")
    expect(note).to_have_text("130 in all · the first 100 are listed · times are UTC")
    expect(listed).to_have_count(100)
    page.get_by_label("Find a source or change").fill("BOT-12")
    expect(note).to_contain_text("10 found among 130")
    assert sorted(listed.locator(".key").all_inner_texts()) == [f"bot-12{n}" for n in range(10)]
    page.go_back()
    page.get_by_role("button", name="List 30 more").click()
    expect(listed).to_have_count(130)


def test_long_keys_do_not_break_a_sources_name(visit, add):
    add([*hot_rows("k" * 300, source="inventory"), *hot_rows("🦊" * 45, source="notifications")])
    page = visit()
    lines = """(name) => {
      const range = document.createRange();
      range.selectNodeContents(name);
      return range.getClientRects().length;
    }"""
    assert [name.evaluate(lines) for name in page.locator("#sources .name").all()] == [1, 1]
    assert page.locator("#sources").evaluate("(list) => list.scrollWidth - list.clientWidth") == 0
