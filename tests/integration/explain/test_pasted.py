"""The command in a notice, against a broker that wants a login."""

from datetime import timedelta

from beam_moments.transforms.rows.row import to_datetime
from tests.integration.servers.broker import PASSWORD
from tests.pipelines.notify.samples import hot_key
from tests.pipelines.notify.test_notice import notice, pasted
from tests.topics import MINUTE, YESTERDAY


def test_the_command_takes_the_login_from_the_environment(broker):
    topic = broker.topic(1)
    broker.send(
        topic,
        (
            {
                "key": "bot" if at > MINUTE and at % 200 else f"u{at % 7000}",
                "timestamp": YESTERDAY + at,
            }
            for at in range(0, 2 * MINUTE, 100)
        ),
    )
    start = to_datetime(YESTERDAY + MINUTE)
    raised = hot_key("bot", topic, start=start, raised_at=start + timedelta(minutes=1))
    login = "sasl.mechanism=PLAIN", "sasl.username=admin", f"sasl.password={PASSWORD}"
    command = notice(
        raised,
        brokers=broker.addresses["SASL_PLAINTEXT"],
        kafka=("security.protocol=SASL_PLAINTEXT", *login),
    )["explain"]
    assert PASSWORD not in command
    cause = pasted(command, SASL_USERNAME="admin", SASL_PASSWORD=PASSWORD)
    assert (cause["where"], cause["rate"]) == (["@key=bot"], 5)
