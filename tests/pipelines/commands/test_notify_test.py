import os

from tests import cli
from tests.pipelines.notify.mocks import ROUTING_KEY, pagerduty, slack, webhook


def test_each_receiver_of_a_config_gets_one_message_and_no_incident_stays_open(tmp_path):
    config = tmp_path / "config.toml"
    with webhook() as hook, slack() as chat, pagerduty() as pager, webhook() as other:
        config.write_text(
            f'all = true\ncluster-name = "prod"\nnotify = ["{hook.url}", "{chat.url}"]\n'
            f'[[rule]]\nsources = ["^pay"]\n'
            f'notify = ["{pager.url}", "{hook.url}", "{other.url.replace("http", "json")}"]\n'
        )
        pager.fails_to_resolve = 2
        lines = cli.run("notify-test", "--config", config).stdout.splitlines()
    answers = [line.partition(": ")[2] for line in lines]
    assert answers == ["accepted", "accepted", "accepted, and its incident is resolved", "accepted"]
    assert [each["kind"] for each in hook.accepted] == ["test"]
    assert chat.accepted[0]["text"].startswith("`prod`: This is a test")
    assert len(chat.accepted) == len(other.accepted) == 1
    assert [each["event_action"] for each in pager.accepted] == ["trigger", "resolve"]
    assert not pager.open


def test_a_failure_is_printed_without_secrets_and_does_not_stop_the_others():
    with slack() as chat, pagerduty() as pager, webhook() as hook:
        chat.answer = (410, "channel_is_archived", {})
        pager.fails_to_resolve = 100
        urls = chat.url, pager.url, chat.url.replace("slack+http", "json"), hook.url
        flags = [word for url in urls for word in ("--notify", url)]
        done = cli.run(
            "notify-test", *flags, status=1, env=os.environ | {"BEAM_MOMENTS_DEBUG": "1"}
        )
    refused, left_open, through_apprise, accepted = done.stdout.splitlines()
    assert refused.startswith("--notify 1: failed: ")
    assert refused.endswith("410 (channel_is_archived)")
    assert "resolve it by hand" in left_open
    assert "410" in through_apprise
    assert accepted == "--notify 4: accepted"
    assert done.stderr == "error: 3 of 4 receivers failed\n"
    assert "s3cret" not in done.stdout
    assert ROUTING_KEY not in done.stdout


def test_an_incident_is_resolved_when_the_test_is_stopped_before_the_answer():
    with pagerduty() as pager:
        pager.awake.clear()
        with cli.Running("notify-test", "--notify", pager.url) as running:
            running.wait_for(lambda: pager.tries)
            running.process.terminate()
            running.wait_for(lambda: len(pager.tries) == 2)
            pager.awake.set()
            running.finish(status=130)
    assert {each["event_action"] for each in pager.accepted} == {"trigger", "resolve"}


def test_without_a_receiver_it_says_what_to_add():
    assert "add --notify URL" in cli.run("notify-test", status=2).stderr
