"""How the page draws each kind of row, whatever text is in it."""

from playwright.sync_api import expect

from beam_moments.pipelines.dashboard.board import Board
from beam_moments.transforms.rows.row import RowEstimate
from beam_moments.transforms.text.names import shown
from tests.integration.dashboard.screen import (
    blue_in,
    expect_shown,
    figure,
    of_absence,
    of_row,
    painted,
)
from tests.pipelines.dashboard.sample_rows import (
    LOOKALIKES,
    MARKUP,
    MINUTE,
    NOON,
    calendar_row,
    flat,
    row,
    signed_row,
)


def test_markup_in_any_part_of_a_row_is_shown_as_text(visit, add):
    page = visit()
    expect(page.get_by_text("Waiting for the first window")).to_be_visible()
    names = {"source": MARKUP, "field": MARKUP, "group": MARKUP}
    add([row(minute, **names) for minute in range(-17, 3)])
    expect(page.locator("#headline")).to_contain_text("No marked change")
    hot = row(3, flat() | {MARKUP: 1000, "a\x1b[31m\n\u202eb": 50}, **names)
    hot.estimates[MARKUP] = RowEstimate(1, None, None, False)
    add([hot])
    expect(page.locator("#headline h1")).to_have_text(
        f"{MARKUP} reached 49% of group {shown(MARKUP, 40)}"
    )
    expect(page.locator("#headline")).to_contain_text("since 12:03 UTC")
    expect(page.locator("#top .key").nth(1)).to_have_text(r"a\x1b[31m\x0a\u202eb")
    for part in ("#subject", "#top", "#estimates", "#groups-table", "#change-list"):
        expect(page.locator(part)).to_contain_text(MARKUP)
    assert page.locator("img").count() == 1


def test_intervals_are_bands_and_missing_windows_are_gaps(visit, add):
    add([row(minute, error=0.5) for minute in (0, 1, 2, 3, 6, 7, 8, 9)])
    page = visit()
    expect(figure(page, "Distinct keys")).to_have_text("10050 to 150")
    # The axis runs to 168, so the band covers 30% to 89% of the height, and the gap the middle.
    assert painted(page, 1, across=0.2, up=0.75)
    assert painted(page, 1, across=0.2, up=0.4)
    assert not painted(page, 1, across=0.2, up=0.2)
    assert not painted(page, 1, across=0.5, up=0.75)


def test_exact_estimated_and_partial_windows_are_told_apart(visit, add):
    add([row(0), row(1, error=0.1), row(2, partial=True)])
    page = visit()
    badges = page.locator("#window-title .badge")
    expect(badges).to_have_text(["exact", "partial"])
    page.get_by_role("button", name="Earlier window").click()
    expect(badges).to_have_text(["estimated"])
    page.get_by_role("button", name="Earlier window").click()
    expect(badges).to_have_text(["exact"])


def test_signed_windowless_and_empty_rows_show_what_they_have(visit, add):
    add([signed_row(), row(field="whole", length=0), row(0, {}, field="void", records=3)])
    page = visit()
    expect(figure(page, "Total weight")).to_contain_text("-5")
    expect(figure(page, "sum of squares")).to_contain_text("at least 80")
    expect(page.get_by_role("heading", name="Distinct keys")).to_have_count(0)
    page.get_by_label("Source and field").select_option(label="orders · whole · no window")
    expect(page.locator("#headline h1")).to_have_text("1,000 records with 100 distinct keys")
    expect(page.locator(".plot").first).to_be_hidden()
    page.get_by_label("Source and field").select_option(label="orders · void · 1 min windows")
    expect(figure(page, "hottest key")).to_have_text("–")


def test_lookalike_keys_and_groups_are_told_apart_as_in_the_table(visit, add):
    keys = dict.fromkeys(LOOKALIKES, 1)
    add([row(0, keys | {text: 9}, group=text, top=99) for text in LOOKALIKES])
    page = visit()
    for part in ("#top .key", "#groups-table .name", "#groups-table .key"):
        expect(page.locator(part)).to_have_count(len(LOOKALIKES))
        texts = page.locator(part).all_inner_texts()
        assert len(set(texts)) == len(LOOKALIKES)
        assert not set("".join(texts)) & set("\u200b\u00ad\ufe0f\u3164\u00a0\n")
        assert any(text.endswith(shown(LOOKALIKES[-1], 20)[-7:]) for text in texts)


def test_a_key_with_an_escape_adds_no_tag_to_the_sentences_around_it(visit, add):
    add([row(n, flat() | ({"a\x1bb": 1000} if 20 <= n < 23 else {})) for n in range(30)])
    add([row(29, source="payments")])
    page = visit()
    expect(page.locator("#change-list li")).to_contain_text(r"a\x1bb reached 50% of orders")
    assert "#" not in page.locator("main").inner_text()
    page.locator("#change-list .time").click()
    expect(page.locator("#window-changes")).to_contain_text(r"a\x1bb reached 50% of orders. The")
    assert "#" not in page.locator("main").inner_text()


def test_days_are_one_unbroken_series_by_their_local_dates(visit, add):
    add([calendar_row("day", f"2024-11-0{day}", f"2024-11-0{day + 1}") for day in range(1, 7)])
    page = visit()
    expect(page.locator("#subject")).to_contain_text("days in America/New_York")
    expect(page.locator("#window-span")).to_have_text("2024-11-06 America/New_York")
    # The line stands at 1 / 1.12 of the height, also between the day of 25 hours and the next.
    assert blue_in(page, 0, across=0.5, up=1 / 1.12 + 0.02, down=0.04)


def test_months_east_of_greenwich_go_by_their_own_names(visit, add):
    months = [(f"2024-0{month}-01", f"2024-0{month + 1}-01") for month in range(1, 6)]
    add([calendar_row("month", *month, "Asia/Tokyo", field="tags[]") for month in months])
    page = visit()
    expect(page.locator("#window-span")).to_have_text("2024-05 Asia/Tokyo")
    expect(page.locator("#headline")).to_contain_text("Learning what is usual")
    expect(figure(page, "List elements")).to_contain_text("1,000")


def test_without_state_a_change_that_memory_has_dropped_shows_no_other_window(visit, clock):
    clock.at, board = 100, Board(max_windows=30, clock=clock)
    rows = [
        row(n, flat() | {f"k{n}": 11} | ({"bot": 1000} if n // 5 == 4 else {})) for n in range(100)
    ]
    board.add(rows)
    page = visit(board)
    page.locator("#change-list .time").click()
    expect_shown(page, of_absence("orders", "user", None, "12:20 – 12:21 UTC", "forgotten"))
    expect(page.locator("#window-absence")).to_contain_text(
        "back to 2023-11-15 13:10 UTC. With --state"
    )
    page.locator("#window-absence button").click()
    expect_shown(page, of_row(rows[70], NOON + 100 * MINUTE))


def test_the_theme_follows_the_system_until_it_is_chosen(visit):
    page = visit()
    page.emulate_media(color_scheme="dark")
    expect(page.locator("html")).to_have_css("color-scheme", "dark")
    page.get_by_role("button", name="Light theme").click()
    page.reload()
    expect(page.get_by_role("button", name="Dark theme")).to_be_visible()
    expect(page.locator("html")).to_have_css("color-scheme", "light")


def test_sliding_windows_name_their_step_and_open_by_their_start(visit, add):
    rows = [row(n, flat() | {f"k{n}": 11}, length=10 * MINUTE) for n in range(0, 40, 2)]
    add(rows)
    page = visit(window=NOON + 7 * MINUTE)
    expect(page.locator("#subject")).to_contain_text("10 min windows every 2 min")
    expect_shown(page, of_row(rows[3], NOON))
