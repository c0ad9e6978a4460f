import logging
from datetime import date

import pytest

from beam_moments.pipelines.cli import COMMANDS
from beam_moments.pipelines.jobs.from_options import make_job, make_topics, state_fingerprint
from beam_moments.pipelines.settings.config_file import build_options
from beam_moments.transforms.changes.policy import Policy
from beam_moments.transforms.errors import UsageError
from tests.conftest import ROOT
from tests.pipelines.in_process import command
from tests.test_docs import blocks
from tests.topics import HOUR, YESTERDAY

EXAMPLE = ROOT / "config" / "examples" / "on-call.toml"
PLATFORM, PAYMENTS = "http://127.0.0.1:1/hunter2", "http://127.0.0.1:1/hunter3"
RULE = '[[rule]]\nsources = ["a"]\n'


@pytest.fixture
def configured(tmp_path):
    def load(text, **flags):
        (path := tmp_path / "config.toml").write_text(text)
        return build_options("watch", flags, str(path), ())

    return load


def test_the_example_gives_each_source_its_policy_and_receivers(monkeypatch):
    assert blocks(ROOT / "docs/guide/alerts.md", "toml")[0] in EXAMPLE.read_text()
    monkeypatch.setenv("PLATFORM_HOOK", PLATFORM)
    monkeypatch.setenv("PAYMENTS_HOOK", PAYMENTS)
    options = build_options("watch", {}, str(EXAMPLE), ())
    rules = options.rules
    assert rules.policy("old.payments.eu") == Policy()
    assert rules.policy("payments.eu") == Policy(sensitivity="high")
    assert rules.policy("payments.dlq") == Policy(
        sensitivity="high", at_most=0, ignore=frozenset({"silent", "drop"})
    )
    assert rules.receivers("orders.dlq") == (PLATFORM,)
    assert rules.receivers("payments.dlq") == rules.all_receivers == (PLATFORM, PAYMENTS)
    assert rules.labels == {PLATFORM: "--notify 1", PAYMENTS: "rule 1, notify 1"}
    assert "hunter" not in repr((options, rules, options.rule_tables))


@pytest.mark.parametrize("name", sorted(set(COMMANDS) - {"watch", "dashboard", "notify-test"}))
def test_commands_that_send_nothing_need_no_variable_of_a_receiver(name):
    assert build_options(name, {}, str(EXAMPLE), ()).rules.all_receivers == ()


def test_later_rules_win_but_receivers_and_ignored_kinds_add_up(configured, monkeypatch):
    monkeypatch.setenv("MOST", "5")
    text = """
    notify = "x"
    sensitivity = "low"
    timezone = "Asia/Tokyo"
    day-off = [2026-12-25]
    [[rule]]
    sources = "^"
    notify = ["y", "x"]
    sensitivity = "high"
    ignore = "flood"
    at_least = 100
    [[rule]]
    sources = ["a"]
    sensitivity = "normal"
    timezone = "+02:00"
    ignore = ["missing"]
    at-most = "${MOST}"
    """
    rules, days = configured(text).rules, frozenset({date(2026, 12, 25)})
    assert rules.receivers("a") == ("x", "y")
    assert rules.policy("a") == Policy(
        timezone="+02:00", days_off=days, ignore=frozenset({"flood", "missing"}), at_most=5
    )
    assert (rules.policy("b").sensitivity, rules.policy("b").at_least) == ("high", 100)
    assert rules.policy("__consumer_offsets") == Policy(
        sensitivity="low", timezone="Asia/Tokyo", days_off=days
    )


@pytest.mark.parametrize(
    ("sources", "source", "matches"),
    [
        (["a.b"], "a.b", True),
        (["a.b"], "axb", False),
        (["a"], "ab", False),
        (["^logs/"], "logs/may.csv", True),
        (["a,b"], "a,b", True),
        (["b", "^a"], "a1,b", True),
        (["a"], "a,b", False),
        ([r"^.*\.dlq$"], "a,a.dlq", False),
    ],
)
def test_what_a_rule_matches(configured, sources, source, matches):
    listed = ", ".join(f"'{each}'" for each in sources)
    assert configured(f"[[rule]]\nsources = [{listed}]").rules.matching(source) == (1,) * matches


def test_the_report_names_matches_and_warns_of_what_has_no_effect(configured, caplog):
    text = (
        f'{RULE}at-most = 0\nignore = "surge"\n[[rule]]\nsources = "b.*"\n[[rule]]\nsources = "c"'
    )
    with caplog.at_level(logging.INFO, "beam_moments"):
        configured(text).rules.report(["a", "b1", "c,d"])
    assert [(each.levelname, each.message.partition(":")[0]) for each in caplog.records] == [
        ("INFO", "rule 1 matches a"),
        ("WARNING", "the at-most of rule 1 raises nothing for a, where a surge is ignored"),
        ("WARNING", "rule 2 matches no source"),
        ("WARNING", "rule 3 does not apply to c,d, which is counted as one source"),
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (RULE + "atmost = 1", "rule 2: unknown key 'atmost'. Did you mean 'at-most'?"),
        (RULE + "at-most = 1\nat_most = 2", "rule 2: 'at-most' and 'at_most' are one setting"),
        (RULE + "at-most = true", "rule 2: at-most 'true' must be a number"),
        (RULE + "at-most = -1", "rule 2: at-most '-1' must be a number"),
        (RULE + "at-most = nan", "rule 2: at-most 'nan' must be a number"),
        (RULE + "at-most = 1.000", "rule 2: at-most '1.000' could have a decimal mark or a thou"),
        (RULE + 'at-least = "12.500"', "rule 2: at-least '12.500' could have a decimal mark"),
        (RULE + "at-most = 1,000", "Write a number with digits alone"),
        ("# Ann\u2019s\n" + RULE + "sensitivity = high\n", "Put text in quotes"),
        (RULE + "ignore = [drop]", "Put text in quotes"),
        (RULE + "sensitivity: high", "Write a setting as name = value"),
        (f"```toml\n{RULE}```\n", "Remove the lines with ```"),
        (RULE + "at-most = [1, 2]", "rule 2: at-most takes one value"),
        (RULE + "at-most = 1\nat-least = 2", "rule 2: at-least is above at-most"),
        (RULE + 'ignore = ["silence"]', "rule 2: ignore 'silence' must be one of hot_key,"),
        (RULE + 'timezone = "Paris"', "rule 2: timezone 'Paris' is not a time zone"),
        (RULE + "sensitivity = 3", "rule 2: sensitivity '3' must be one of low,"),
        (RULE + f'notify = ["{PLATFORM}", 3]', "rule 2: notify must be a list of texts"),
        (RULE + f'notify = {{url = "{PLATFORM}"}}', "rule 2: notify must be a value or a list"),
        (RULE + 'notify = "${NO_SUCH_HOOK}"', "rule 2: notify: the environment variable NO_SUCH"),
        (RULE + "top = 0", "rule 2: 'top' is for the whole run. Move it above the first [[rule]]"),
        ('[[rule]]\nsources = ["^a("]', "rule 2: '^a(' is not a regular expression"),
        ('[[rule]]\nsources = [""]', "rule 2: sources must be a list of texts"),
        ("[[rule]]\nsources = []", "rule 2 has no sources"),
        ("[[rule]]\nat-most = 1", "rule 2 has no sources"),
    ],
)
def test_a_mistake_in_a_rule_is_one_line_that_names_the_rule(tmp_path, capfd, text, cause):
    (path := tmp_path / "config.toml").write_text(RULE + text)
    [line] = command(capfd, "watch", "--config", path, status=2).stderr.splitlines()
    assert cause in line
    assert "hunter" not in line


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[rule]\nsources = ["a"]', "two pairs of brackets"),
        (RULE + '[rule]\nsources = ["a"]', "two pairs of brackets"),
        ('[rule]\nsources = ["a"]\n[rule]\nsources = ["b"]', "two pairs of brackets"),
        ('[[rules]]\nsources = ["a"]', "Did you mean 'rule'"),
        ("at-most = 0", "belongs in a [[rule]]"),
        (RULE + "top = 0", "Move it above"),
        ("[[rule]]\n" + r'sources = ["^a\.b"]', "in single quotes"),
    ],
)
def test_a_misplaced_key_or_rule_is_refused_by_other_commands_too(tmp_path, capfd, text, cause):
    (path := tmp_path / "config.toml").write_text(text)
    assert cause in command(capfd, "survey", "--config", path, status=2).stderr


@pytest.mark.parametrize("text", ["2026-12-25", "2026/12/25", "25/12/2026", "25 Dec 2026"])
def test_a_day_off_is_spelt_as_other_dates_are(configured, text):
    assert configured("", day_off=[text]).day_off == (date(2026, 12, 25),)


@pytest.mark.parametrize("text", ["01/02/2026", "2026-02-30", "2026-12-25T00:00+01:00", "2d", ""])
def test_a_day_off_that_is_no_plain_date_is_refused(configured, text):
    with pytest.raises(UsageError, match=r"--day-off .* Write it like 2024-12-25"):
        configured("", day_off=[text])


def test_rules_receivers_days_off_and_the_zone_of_rhythms_leave_a_state_usable(configured):
    def fingerprint(text):
        options = configured(f'sources = "a"\nbrokers = "127.0.0.1:1"\nwindow = "1h"\n{text}')
        job = make_job(options, topics=True, live=True)
        return state_fingerprint(options, job, make_topics(options, live=True)), job.timing

    on_call = f'notify = "{PLATFORM}"\nday-off = 2026-12-25\ntimezone = "Asia/Kolkata"\ntop = 0\n'
    assert fingerprint(f"{on_call}{RULE}at-most = 0") == fingerprint("")


def test_a_watch_resumes_with_the_example_and_a_zone(kafka, tmp_path, capfd, monkeypatch):
    topic, state = kafka.topic(name=f"payments.{tmp_path.name}"), tmp_path / "state"
    kafka.send_keys(topic, "abc", YESTERDAY)
    flags = "-b", kafka.brokers, "--window", "1h", "--from", "earliest", "--to", "latest"
    flags += "--state", state, "--json", "--exclude", r"^(?!payments\.test_a_watch_resumes)"
    command(capfd, "watch", "--all", *flags)
    kafka.send_keys(topic, "de", YESTERDAY + 2 * HOUR)
    monkeypatch.setenv("PLATFORM_HOOK", PLATFORM)
    monkeypatch.setenv("PAYMENTS_HOOK", PAYMENTS)
    done = command(capfd, "watch", "--config", EXAMPLE, "--timezone", "Asia/Kolkata", *flags)
    assert (done.rows[-1]["window_start"][11:], done.rows[-1]["records"]) == ("02:00:00Z", 2)
    assert f"rule 1 matches {topic}" in done.stderr
    assert "hunter" not in done.stderr
