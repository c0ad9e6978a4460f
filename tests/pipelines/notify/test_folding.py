import html
import re
from typing import get_args

import pytest
from markdown_it import MarkdownIt

from beam_moments.pipelines.notify.folding import MARKDOWN, SLACK, fold
from beam_moments.pipelines.notify.notice import read_body
from beam_moments.transforms.changes.change import Kind, Series
from tests.pipelines.notify.samples import bodies, change, ended, hot_key

HOSTILE = [
    "https://evil.test/x",
    "evil.test",
    "*evil*",
    "_evil_",
    "~evil~",
    "a` *evil* `b",
    "```evil",
    "<!channel|evil>",
    "<@&1evil>",
    "<at>evil</at>",
    "@evil",
    "x@evil.test",
    "[evil](https://evil.test)",
    ":evil:",
    "a\n>evil",
    "*evil* " * 100,
]


def folded(*changes, markup=SLACK, limit=4000):
    return fold([*map(read_body, bodies(*changes))], markup, lambda text: len(text) <= limit)


def carrying(text):
    """The text as a key, as a group, as a source, and in words that a notice does not name."""
    many = [hot_key("k", group=f"{text}{n}") for n in range(5)]
    words = text.replace("\n", " ")
    return [[hot_key(text)], many, [change(words)], [change(text=f"it said {words}")]]


def test_one_change_has_its_cluster_rates_time_link_and_command():
    text = "orders is up to 6,000 records a window; usually 600"
    said, command = folded(change(kind="surge", value=6000, text=text)).split("\n")
    assert said.startswith(
        "`prod`: `orders` is up to 6,000 records a window; usually 600 (100 a second, against 10), "
        "since 01:19 UTC on 6 Jan. <https://moments.test/#stream="
    )
    assert command == (
        "```beam-moments explain orders -b kafka:9092 "
        "--from 2025-01-06T01:19:00Z --to 2025-01-06T01:21:00Z```"
    )


@pytest.mark.parametrize("text", HOSTILE)
def test_in_slack_users_text_is_only_in_code_spans(text):
    for changes in carrying(text):
        message = re.sub(r"<https://moments\.test/[^<>|`]*\|Open the page>", "", folded(*changes))
        assert "evil" in message
        assert not re.search(r"[<>]|(?<!\w)@evil", message)
        assert not re.search("evil|`", re.sub(r"```[^`]+```|`[^`\n]+`", "", message))


@pytest.mark.parametrize("text", HOSTILE)
def test_in_a_chat_without_code_spans_users_text_is_still_not_live(text):
    for changes in carrying(text):
        message = re.sub(r"\[Open the page\]\(.*\)", "", folded(*changes, markup=MARKDOWN))
        # In a command a group can only be left out, or shown as it is.
        message = re.sub(r"`beam-moments explain [^`@<\[*~|/]*`", "", message)
        rendered = MarkdownIt().enable("strikethrough").renderInline(message.replace("`", ""))
        assert "evil" in rendered
        assert not re.search(r"<|@[\w&]|://|evil\.test", html.unescape(rendered))


def test_an_ordinary_key_is_shown_as_it_is():
    for markup in (SLACK, MARKDOWN):
        assert "`acct_42-b` is 56% of `orders`;" in folded(hot_key("acct_42-b"), markup=markup)


@pytest.mark.parametrize("limit", [4000, 1000, 140, 40])
@pytest.mark.parametrize("kinds", [["silent"], get_args(Kind)], ids=["alike", "mixed"])
def test_thousands_of_changes_fit_and_are_all_counted(limit, kinds):
    changes = [change(f"{'t' * 200}{n}", kinds[n % len(kinds)]) for n in range(4000)]
    text = folded(*changes[:3200], *map(ended, changes[3200:]), limit=limit)
    assert len(text) <= limit
    counts = re.findall(r"([\d,]+) (?:topics|changes|ended)", text)
    assert sum(int(each.replace(",", "")) for each in counts) == 4000


def test_an_earlier_end_is_never_the_last_word():
    first, later = change(), change(length=120_000)
    lines = folded(first, ended(first), later).split("\n")
    assert ["Ended" in line for line in lines] == [True, False]
    lines = folded(later, ended(first)).split("\n")
    assert ["Ended" in line for line in lines] == [True, False]


def test_a_headline_tells_outcomes_groups_and_the_cluster_apart():
    topics = [change(f"t{n}") for n in range(8)]
    cluster = Series("prod", "", None, 0)
    text = folded(
        *map(ended, topics[:4]),
        *(ended(each, "No longer watched") for each in topics[4:]),
        *(change(group=str(n)) for n in range(5)),
        change(kind="unreadable", series=cluster, text="prod cannot be read"),
        *(change(f"t{n}", "unreadable") for n in range(4)),
    )
    assert "Ended: 4 of 20 topics went silent at 01:19 UTC on 6 Jan, until 01:25" in text
    assert "\nNo longer watched: 4 of 20 topics went silent" in text
    assert "\n5 groups in 1 of 20 topics went silent" in text
    assert "\n`prod` cannot be read, since" in text
    assert "\n4 of 20 topics became unreadable" in text
