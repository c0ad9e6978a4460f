"""Translates the Java client's settings, which operators have to hand, into librdkafka's."""

import logging
import re
from collections.abc import Mapping

from beam_moments.transforms.kafka.errors import KafkaSettingsError
from beam_moments.transforms.text.messages import Setting

KERBEROS_REMEDY = (
    "Kerberos (GSSAPI) is not in the confluent-kafka wheel that pip installs. Install librdkafka "
    "with Cyrus SASL, then: pip install --force-reinstall --no-binary confluent-kafka "
    "confluent-kafka"
)
_OWN_TOKENS = (
    "set sasl.mechanism=OAUTHBEARER, and name a Python function that fetches tokens with "
    "oauth_cb=module:function"
)

_RENAMED = {
    "fetch.max.wait.ms": "fetch.wait.max.ms",
    "max.request.size": "message.max.bytes",
    "ssl.keystore.certificate.chain": "ssl.certificate.pem",
    "ssl.keystore.key": "ssl.key.pem",
    "ssl.truststore.certificates": "ssl.ca.pem",
}
# These steer parts of the Java client that do not exist here, and bear on no result.
_WITHOUT_EFFECT = re.compile(
    r"""(key|value)\.(de)?serializer(\..*)? | (de)?serializer\.encoding | interceptor\.classes
    | metric\.reporters | metrics\..* | auto\.include\.jmx\.reporter | confluent\..*
    | max\.poll\.records | buffer\.memory | max\.block\.ms | (send|receive)\.buffer\.bytes
    | default\.api\.timeout\.ms | socket\.connection\.setup\.timeout\.max\.ms
    | metadata\.max\.idle\.ms | exclude\.internal\.topics | internal\.(leave|throw)\..*
    | partition\.assignment\.strategy | partitioner\..* | compression\.\w+\.level
    | share\.(acknowledgement|acquire)\.mode | security\.providers
    | ssl\.(enabled\.protocols|protocol|provider|secure\.random\.implementation)
    | ssl\.(key|trust)manager\.algorithm
    | sasl\.login\.(refresh|retry|connect|read)\..* | sasl\.kerberos\.ticket\.renew\..*
    | sasl\.oauthbearer\.(jwks\..*|expected\..*|clock\.skew\.seconds|header\.urlencode)
    | sasl\.oauthbearer\.scope\.claim\.name""",
    re.VERBOSE,
)
_LOGIN_CLASS = re.compile(r"sasl\.(login|(login|client)\.callback\.handler)\.class")
_STORE = re.compile(r"ssl\.(truststore\..*|keystore\.type)")
_REGISTRY = re.compile(r"schema\.registry\..*|basic\.auth\..*")
_PROVIDED = re.compile(r"\$\{\w+:[^}]*\}")

# A comment, or an option. Kafka reads these with Java's StreamTokenizer.
_JAAS_PART = re.compile(
    r"""//[^\n]* | /\*.*?\*/
    | ([\w.-]+) \s*=\s* (?: "((?:[^"\\]|\\.)*)" | '((?:[^'\\]|\\.)*)' | ([^\s;]+) )""",
    re.VERBOSE | re.DOTALL,
)
_JAAS_ESCAPE = re.compile(r"\\(?:([0-3][0-7]{2}|[0-7]{1,2})|(.))", re.DOTALL)
_JAAS_CONTROLS = dict(zip("abfnrtv", "\a\b\f\n\r\t\v", strict=True))
_PEM = re.compile(r"(-----BEGIN [A-Z0-9 ]+-----)((?:[\w+/=\s]|\\[nr])*)(-----END [A-Z0-9 ]+-----)")

_log = logging.getLogger(__name__)


def is_java_only(name: str) -> bool:
    patterns = _WITHOUT_EFFECT, _LOGIN_CLASS, _STORE
    return name in (*_RENAMED, "sasl.jaas.config") or any(p.fullmatch(name) for p in patterns)


def translate(given: Mapping[str, str]) -> dict[str, str]:
    """Where there is no equivalent, raises KafkaSettingsError with the setting to use instead."""
    settings, ignored = {}, []
    for name, value in given.items():
        if _REGISTRY.fullmatch(name):
            registry = Setting("schema_registry", "https://USER:PASSWORD@HOST")
            raise KafkaSettingsError(
                f"{name} is not a Kafka client setting: remove it and use {registry}"
            )
        if "config.providers" in given and _PROVIDED.search(value):
            raise KafkaSettingsError(
                f"{name} refers to a Java config provider: write ${{NAME}} instead, "
                "which is read from the environment"
            )
        if _LOGIN_CLASS.fullmatch(name):
            if not value.startswith("org.apache.kafka."):
                raise KafkaSettingsError(f"{name} names a Java class: instead, {_OWN_TOKENS}")
        elif _WITHOUT_EFFECT.fullmatch(name) or name.startswith("config.providers"):
            ignored.append(name)
        else:
            settings[_RENAMED.get(name, name)] = value
    if "sasl.jaas.config" in settings:
        settings = _credentials(settings.pop("sasl.jaas.config")) | settings
    if settings.get("ssl.endpoint.identification.algorithm") == "":
        settings["ssl.endpoint.identification.algorithm"] = "none"
    _translate_truststore(settings)
    _translate_keystore(settings)
    if ignored:
        _log.warning("ignoring settings that only the Java client has: %s", ", ".join(ignored))
    return settings


def pem_in_lines(text: str) -> str:
    """Java takes PEM on one line, as a properties file yields it. OpenSSL needs the lines."""

    def block(found: re.Match[str]) -> str:
        lines = re.findall(".{1,64}", re.sub(r"\s|\\[nr]", "", found[2]))
        return "\n".join([found[1], *lines, found[3], ""])

    blocks = [block(found) for found in _PEM.finditer(text)]
    return "".join(blocks) if blocks and len(blocks) == text.count("-----BEGIN") else text


def _credentials(jaas: str) -> dict[str, str]:
    found = {
        name: _JAAS_ESCAPE.sub(_unescaped, "".join(spellings))
        for name, *spellings in _JAAS_PART.findall(jaas)
    }
    if re.search(r"(Plain|Scram)LoginModule", jaas) and {"username", "password"} <= found.keys():
        return {"sasl.username": found["username"], "sasl.password": found["password"]}
    if "Krb5LoginModule" in jaas:
        raise KafkaSettingsError(
            "sasl.jaas.config is a Java setting: use sasl.kerberos.principal and "
            f"sasl.kerberos.keytab instead. {KERBEROS_REMEDY}"
        )
    raise KafkaSettingsError(
        "sasl.jaas.config is a Java setting, translated only for PLAIN and SCRAM with a username "
        f"and a password. For OAuth use sasl.oauthbearer.*, or {_OWN_TOKENS}"
    )


def _unescaped(escape: re.Match[str]) -> str:
    return chr(int(escape[1], 8)) if escape[1] else _JAAS_CONTROLS.get(escape[2], escape[2])


def _translate_truststore(settings: dict[str, str]) -> None:
    kind = settings.pop("ssl.truststore.type", "").upper()
    settings.pop("ssl.truststore.password", None)
    location = settings.pop("ssl.truststore.location", None)
    if location is None or "ssl.ca.location" in settings:
        return
    if kind != "PEM" and not location.lower().endswith((".pem", ".crt")):
        raise KafkaSettingsError(
            "ssl.truststore.location names a Java truststore: export its certificates "
            "(keytool -exportcert -rfc) and set ssl.ca.location to that PEM file instead"
        )
    settings["ssl.ca.location"] = location


def _translate_keystore(settings: dict[str, str]) -> None:
    kind = settings.pop("ssl.keystore.type", "").upper()
    location = settings.get("ssl.keystore.location")
    if location is None:
        return
    if kind == "PEM":
        del settings["ssl.keystore.location"]
        settings["ssl.certificate.location"] = settings["ssl.key.location"] = location
    elif kind == "JKS" or (not kind and location.lower().endswith(".jks")):
        raise KafkaSettingsError(
            "ssl.keystore.location names a JKS keystore: convert it to PKCS12 "
            "(keytool -importkeystore), or use ssl.certificate.location and ssl.key.location"
        )
