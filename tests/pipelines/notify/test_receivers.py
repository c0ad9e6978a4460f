import base64
import io
import json
import logging
import re
import sys

import pytest
from requests.adapters import HTTPAdapter

from beam_moments.pipelines.notify.notice import NoticeContext, to_body
from beam_moments.transforms.errors import UsageError
from tests.pipelines.notify.mocks import ROUTING_KEY, pagerduty, slack, webhook
from tests.pipelines.notify.samples import OLD_BODY, bodies, change, ended, hot_key, receiver

NO_LINKS = {"parse": "none", "unfurl_links": False, "unfurl_media": False}


@pytest.fixture
def debug_log(caplog):
    """All that reaches the root logger. `caplog` would also hold what does not."""
    caplog.set_level(logging.DEBUG)
    handler = logging.StreamHandler(io.StringIO())
    logging.getLogger().addHandler(handler)
    yield handler.stream
    logging.getLogger().removeHandler(handler)


def test_plain_json_keeps_its_old_fields_and_slack_takes_it_without_markup():
    with slack() as chat:
        assert receiver(chat.url.removeprefix("slack+")).deliver([OLD_BODY]) is None
    assert chat.accepted == [json.loads(OLD_BODY) | NO_LINKS | {"mrkdwn": False}]


def test_slack_is_told_to_make_and_fetch_no_links_and_takes_an_old_notice():
    with slack() as chat:
        assert receiver(chat.url).deliver([OLD_BODY]) is None
    text = "`a&lt;b` is 56% of `orders`; usually 1%, since 14:25 UTC on 12 Mar"
    assert chat.accepted == [{"text": text} | NO_LINKS]


def test_slack_takes_thousands_of_changes_as_one_message():
    changes = [hot_key("<" * 200, f"{'t' * 200}{n}") for n in range(5000)]
    with slack() as chat:
        assert receiver(chat.url).deliver(bodies(*changes, sources=6000)) is None
    assert "5,000 of 6,000 topics got a hot key" in chat.accepted[0]["text"]


def test_each_change_is_one_incident_which_its_end_resolves():
    changes = [change(), change(group="g" * 600_000), change(length=1000), hot_key("k" * 600_000)]
    elsewhere = to_body(change(), NoticeContext("staging"), 1)
    with pagerduty() as service:
        pager = receiver(service.url)
        for body in [*bodies(*changes, *changes), elsewhere, OLD_BODY]:
            assert pager.deliver([body]) is None
        assert len(service.open) == 6
        old_end = OLD_BODY.replace(b'"end":null', b'"end":"2024-03-12T15:00:00Z"')
        for body in [*bodies(*map(ended, [*changes[:3], hot_key("")])), old_end]:
            assert pager.deliver([body]) is None
    assert [each["source"] for each in service.open.values()] == ["staging"]
    first = service.accepted[0]
    summary = "prod: orders has no records; usually 600 a window (0 a second, against 10)"
    assert first["payload"]["summary"] == summary
    assert first["links"][0]["href"].startswith("https://moments.test/#")


def test_pagerduty_takes_a_long_text_and_an_encoded_endpoint_and_refuses_a_wrong_key():
    with pagerduty() as service:
        encoded = f"pagerduty://{ROUTING_KEY}?url=http%3A%2F%2F{service.address}%2Fv2%2Fenqueue"
        assert receiver(encoded).deliver(bodies(change(text="x" * 2000))) is None
        failure = receiver(service.url.replace("R0ut", "Wr0n")).deliver([OLD_BODY])
    assert failure.is_refusal
    assert failure.reason.endswith("400 (Invalid routing key)")


def test_an_answer_is_quoted_without_the_secrets_that_it_echoes():
    with pagerduty() as hook:
        url = hook.url.replace("?url=http://", "?url=http://ann:pa55@") + "/s3cretT0ken?sig=aB9"
        login = base64.b64encode(b"ann:pa55").decode()
        secrets = ["s3cretT0ken", "S3CRETT0KEN", "s3cretT", "aB9", "pa55", ROUTING_KEY, login[:-1]]
        echo = f"<p>no_such_hook\x1b[2J\n%2FaB9 xs3cretT0kenx {' '.join(secrets)}</p>"
        hook.answer = (404, echo + "long " * 9000, {})
        reason = receiver(url).deliver([OLD_BODY]).reason
    assert hook.headers["Authorization"] == f"Basic {login}"
    assert "404 (no_such_hook\\x1b[2J /*** ***" in reason
    assert len(reason) < 300
    assert not any(secret in reason for secret in secrets)


@pytest.mark.parametrize(
    ("asked", "wait"),
    [("30", 30), ("-1", 0), ("nan", 0), ("soon", 0), ("1e99", 3600), ("6 Nov 1994 08:49 GMT", 0)],
)
def test_an_odd_retry_after_cannot_stop_a_queue_for_ever(asked, wait):
    with webhook() as hook:
        hook.answer = (429, "", {"Retry-After": asked})
        assert receiver(hook.url).deliver([OLD_BODY]).retry_after == wait


@pytest.mark.parametrize(
    "url",
    [
        "",
        "hooks.test/s3cret",
        "https://hooks.test/s3cret x",
        "https://hooks.test:s3cret/",
        "slack+ftp://hooks.test/s3cret",
        "pagerduty://",
        "pagerduty://s3cret@apikey",
        "pagerduty://s3cret?region=eu",
        "pagerduty://s3cret?url=events.test",
        "nonesuch://s3cret",
        "gchat://s3cret",
    ],
)
def test_a_wrong_address_is_named_by_its_place_and_never_quoted(url, debug_log):
    with pytest.raises(UsageError, match=r"^--notify 1 (needs|must|is not)") as error:
        receiver(url)
    assert "s3cret" not in str(error.value) + debug_log.getvalue()


def test_without_apprise_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "apprise", None)
    with pytest.raises(UsageError, match=re.escape("pip install 'beam-moments[notify]'")):
        receiver("gchat://space/key/token")


@pytest.mark.parametrize(
    ("url", "advice"),
    [
        ("https://chat.googleapis.com/v1/spaces/A/messages?key=k&token=s3cret", "apprise+"),
        (
            "https://prod-1.westeurope.logic.azure.com:443/workflows/ab1/triggers/manual/paths"
            "/invoke?api-version=2016-06-01&sig=s3cret",
            "apprise+",
        ),
        (
            "https://a.b.environment.api.powerplatform.com/powerautomate/automations/direct"
            "/workflows/ab1/triggers/manual/paths/invoke?api-version=1&sig=s3cret",
            "apprise+",
        ),
        ("https://hooks.slack.com/services/T/B/s3cret", "slack+"),
    ],
)
def test_a_chats_plain_address_gets_advice_that_works(url, advice, caplog):
    """Nothing is sent."""
    assert not receiver(url).folds
    assert receiver(advice + url).folds
    [warning] = caplog.messages
    assert f"Put {advice} before its https://" in warning
    assert "s3cret" not in warning


def test_apprise_delivers_a_folded_message_and_keeps_its_log_to_itself(debug_log):
    with webhook() as hook:
        service = receiver(hook.url.replace("http", "json"))
        assert service.deliver(bodies(*(change(f"t{n}") for n in range(20)))) is None
        hook.answer = (410, hook.url, {})
        refusal = service.deliver([OLD_BODY])
        hook.answer = (503, "", {})
        delay = service.deliver([OLD_BODY])
    assert "20 of 20 topics went silent" in hook.accepted[0]["message"]
    assert (refusal.status, refusal.is_refusal, delay.is_refusal) == (410, True, False)
    assert "s3cret" not in debug_log.getvalue() + refusal.reason


@pytest.mark.parametrize(
    ("url", "limit"),
    [("gchat://space/key/token", 4000), ("workflows://127.0.0.1/flow/signature", 1000)],
)
def test_google_chat_and_teams_get_whole_messages_without_mentions(url, limit, monkeypatch):
    """Their plugins insist on TLS or on a host, so their requests are turned to the mock."""

    def send(adapter, request, real=HTTPAdapter.send, **_):
        request.url = hook.url
        return real(adapter, request)

    monkeypatch.setattr(HTTPAdapter, "send", send)
    many = [hot_key("<at>all</at> <users/all>", f"topic-{n}") for n in range(3000)]
    with webhook() as hook:
        for changes in (many[:1], many):
            assert receiver(url).deliver(bodies(*changes, sources=3000)) is None
    assert not re.search('"mention"|<at>|<users', json.dumps(hook.accepted))
    one, all_ = (
        each.get("text") or each["attachments"][0]["content"]["body"][-1]["text"]
        for each in hook.accepted
    )
    assert "beam-moments explain topic-0" in one
    assert "3,000 of 3,000 topics got a hot key" in all_
    assert len(all_) <= limit
    assert all_.endswith(("`", "page)", "page>"))
