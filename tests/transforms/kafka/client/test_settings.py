import pickle

import pytest

from beam_moments.transforms.kafka.client.settings import ClientSettings
from beam_moments.transforms.kafka.errors import KafkaSettingsError

LOGIN = "org.apache.kafka.common.security.scram.ScramLoginModule required"


@pytest.mark.parametrize(
    ("java", "native"),
    [
        (
            {"sasl.jaas.config": LOGIN + ' username="ann" password="p;a \\"ss";'},
            {"sasl.username": "ann", "sasl.password": 'p;a "ss'},
        ),
        (
            {"sasl.jaas.config": LOGIN + " password='username=x' username='$Connection';"},
            {"sasl.username": "$Connection", "sasl.password": "username=x"},
        ),
        (
            {"ssl.truststore.type": "PEM", "ssl.truststore.location": "ca"},
            {"ssl.ca.location": "ca"},
        ),
        (
            {"ssl.keystore.type": "PEM", "ssl.keystore.location": "me"},
            {"ssl.certificate.location": "me", "ssl.key.location": "me"},
        ),
        (
            {"ssl.keystore.type": "PKCS12", "ssl.keystore.location": "p"},
            {"ssl.keystore.location": "p"},
        ),
        (
            {"ssl.endpoint.identification.algorithm": ""},
            {"ssl.endpoint.identification.algorithm": "none"},
        ),
        ({"key.deserializer": "x.Y", "max.poll.records": 5}, {}),
    ],
)
def test_java_settings_are_translated(java, native):
    assert ClientSettings.of("b:1", java).config == native


@pytest.mark.parametrize(
    ("java", "instead"),
    [
        (
            {"ssl.truststore.location": "t.jks", "ssl.truststore.password": "hunter2"},
            "ssl.ca.location",
        ),
        ({"ssl.keystore.location": "k.jks"}, "ssl.key.location"),
        ({"sasl.jaas.config": 'Krb5LoginModule required password="hunter2";'}, "sasl.kerberos"),
        ({"sasl.jaas.config": "IAMLoginModule required;"}, "oauth_cb"),
        ({"sasl.client.callback.handler.class": "software.amazon.Handler"}, "oauth_cb"),
        ({"config.providers": "file", "ssl.key.password": "${file:/k:hunter2}"}, "environment"),
        ({"basic.auth.user.info": "ann:hunter2"}, "use schema_registry="),
    ],
)
def test_a_java_setting_without_an_equivalent_is_refused_with_the_one_to_use(java, instead):
    with pytest.raises(KafkaSettingsError, match=instead) as refusal:
        ClientSettings.of("b:1", java)
    assert "hunter2" not in str(refusal.value)


def test_settings_that_would_break_the_accounting_are_ignored_aloud(caplog):
    assert ClientSettings.of("b:1", {"isolation.level": "read_uncommitted"}).config == {}
    assert "isolation.level" in caplog.text


def test_a_reference_is_resolved_only_when_a_client_is_made(kafka, monkeypatch):
    settings = ClientSettings.of(kafka.brokers, {"sasl.password": "${A_SECRET}"})
    with pytest.raises(KafkaSettingsError, match="A_SECRET is not set"):
        settings.consumer()
    monkeypatch.setenv("A_SECRET", "hunter2")
    settings.consumer().close()
    assert b"hunter2" not in pickle.dumps(settings)
    assert settings.without_secrets("bad password hunter2.") == "bad password ***."


@pytest.mark.parametrize(
    ("mechanism", "cause"),
    [({"sasl.mechanism": "GSSAPI"}, "^Kerberos"), ({}, "^sasl.mechanism is not set")],
)
def test_kerberos_is_refused_with_the_remedy(kafka, mechanism, cause):
    settings = ClientSettings.of(kafka.brokers, {"security.protocol": "SASL_SSL"} | mechanism)
    with pytest.raises(KafkaSettingsError, match=cause) as refusal:
        settings.consumer()
    assert "--no-binary confluent-kafka" in str(refusal.value)


def test_a_secret_is_not_in_the_repr():
    assert "hunter2" not in repr(ClientSettings.of("b:1", {"sasl.password": "hunter2"}))
