"""Schemas from a Schema Registry, through confluent-kafka's client."""

import re
import time
from collections import Counter
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any
from urllib.parse import unquote
from uuid import UUID

from beam_moments.transforms.decoding.formats.schemas import (
    Schema,
    compile_registered,
    describe_failure,
    needs_extra,
)
from beam_moments.transforms.errors import RunError, UsageError
from beam_moments.transforms.kafka.errors import DecodeLaterError
from beam_moments.transforms.text.messages import Setting

# The client would also retry a request that timed out, and a signal would wait for all of them.
_CLIENT_SETTINGS = {"timeout": 10, "max.retries": 0}
# A failure that comes at once is tried again after each of these pauses, in seconds.
_PAUSES = (0.2, 0.8)
_AT_ONCE_SECONDS = 3.0
_SUBJECT_NOT_FOUND, _SCHEMA_NOT_FOUND = 40401, 40403

# Junk that starts with a zero byte names ids that do not exist. They are asked for again after a
# while, because a replica of the registry may lag behind the producer.
_UNKNOWN_SECONDS = 10.0
# Until then, lookups of a kind of id stop once this many have proved unknown.
_MAX_UNKNOWN = 5
# Registries count their ids up from these. Confluent Cloud's starts at the second.
_FIRST_IDS = (0, 100_000)
_NEAR = 1000
_MAX_REMEMBERED = 10_000


class Registry:
    """Connects when the first schema is wanted."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._schemas: dict[tuple[str | None, int | UUID], Schema] = {}
        self._neighbourhoods = {first // _NEAR for first in _FIRST_IDS}
        self._unknown: set[tuple[str | None, int | UUID]] = set()
        self._unknown_by_kind: Counter[tuple[str | None, bool, bool]] = Counter()
        self._forget_at = 0.0

    def schema(self, schema_id: int | UUID, subject: str | None, records: int) -> Schema | str:
        """The schema that this many `records` name, or why there is none.

        Ids are those of the subject's context, and a GUID is the same in all. A registry that is
        down raises DecodeLaterError.
        """
        key = subject, schema_id
        if key in self._schemas:
            return self._schemas[key]
        if time.monotonic() >= self._forget_at:
            self._unknown.clear()
            self._unknown_by_kind.clear()
        lacks = "which the registry lacks"
        if key in self._unknown or (isinstance(schema_id, int) and schema_id <= 0):
            return lacks
        # Real ids recur, and lie near others. Junk of one kind cannot use up another's requests.
        near = isinstance(schema_id, UUID) or any(
            schema_id // _NEAR + step in self._neighbourhoods for step in (-1, 0, 1)
        )
        kind = subject, near, records > 2
        if self._unknown_by_kind[kind] >= _MAX_UNKNOWN:
            return "which was not looked up, as the registry lacked so many like it"
        schema = self._load(schema_id, subject)
        if schema is None:
            if not self._unknown:
                self._forget_at = time.monotonic() + _UNKNOWN_SECONDS
            self._unknown.add(key)
            self._unknown_by_kind[kind] += 1
            return lacks
        if len(self._schemas) >= _MAX_REMEMBERED:
            self._schemas.clear()
        self._schemas[key] = schema
        if isinstance(schema_id, int):
            self._neighbourhoods.add(schema_id // _NEAR)
        return schema

    def _load(self, schema_id: int | UUID, subject: str | None) -> Schema | None:
        found = (
            None
            if subject is None or isinstance(schema_id, UUID)
            else _unless_refused(partial(self._get, schema_id, subject, None))
        )
        if found is None:
            # The subject may be named after the record's type, and not after the topic.
            found, subject = self._get(schema_id, None, None), None
        if found is None:
            return None
        try:
            kind = (found.schema_type or "AVRO").lower()
            form = "serialized" if kind == "protobuf" else None
            if form is not None:
                found = self._get(schema_id, subject, form)
            references = {}
            if kind != "json" and found.references:
                references = self._references(found, self._context(schema_id, subject), form)
            return compile_registered(kind, found.schema_str, references)
        except (RunError, UsageError):
            raise
        except ImportError as error:
            raise needs_extra("schema_registry", error) from None
        except Exception as error:  # noqa: BLE001  Each parser has failures of its own.
            raise RunError(
                f"Schema {schema_id} of {self._name} cannot be used: {describe_failure(error)}."
            ) from None

    def _get(self, schema_id: int | UUID, subject: str | None, form: str | None) -> Any:
        # The client's cache knows nothing of the form.
        self._client.clear_caches()
        if isinstance(schema_id, UUID):
            return self._ask(lambda client: _by_guid(client, schema_id, form))
        return self._ask(lambda client: client.get_schema(schema_id, subject, form))

    def _context(self, schema_id: int | UUID, subject: str | None) -> str:
        """The prefix of the schema's subjects, such as `:.staging:`, which references leave out."""
        if subject is None:
            return ""
        versions = _unless_refused(
            lambda: self._ask(lambda client: client.get_schema_versions(schema_id, subject, True))
        )
        return _context_of(versions[0].subject) if versions else ""

    def _references(self, schema: Any, context: str, form: str | None) -> dict[str, str]:
        """The schemas that this one uses, by name, each after those that it uses itself."""
        ordered: dict[str, str] = {}

        def visit(reference: Any, context: str) -> None:
            if reference.name in ordered:
                return
            subject, version = reference.subject, reference.version
            subject = subject if _context_of(subject) else context + subject
            listed = self._ask(lambda client: client.get_version(subject, version, True))
            found = listed and listed.schema
            if listed and form is not None:
                # Before 7.7.2, most versions of Confluent's heed the form only when asked by id.
                found = self._get(listed.schema_id, listed.subject or subject, form)
            if found is None:
                raise ValueError(f"it refers to the subject {subject}, which the registry lacks")
            for inner in found.references or ():
                visit(inner, _context_of(subject))
            ordered[reference.name] = found.schema_str

        for reference in schema.references or ():
            visit(reference, context)
        return ordered

    def _ask(self, request: Callable[[Any], Any]) -> Any:
        """None if the registry answers that it has no such thing."""
        client, began, pauses = self._client, time.monotonic(), list(_PAUSES)
        while True:
            try:
                return request(client)
            except Exception as error:  # noqa: BLE001  The client passes on its transport's errors.
                if getattr(error, "error_code", None) in (_SUBJECT_NOT_FOUND, _SCHEMA_NOT_FOUND):
                    return None
                if not _may_pass(error):
                    raise RunError(f"{self._name} {_describe(error)}") from None
                if not pauses or time.monotonic() - began > _AT_ONCE_SECONDS:
                    raise DecodeLaterError(f"{self._name} {_describe(error)}") from None
            time.sleep(pauses.pop(0))

    @cached_property
    def _client(self) -> Any:
        try:
            from confluent_kafka.schema_registry import SchemaRegistryClient
        except ImportError as error:
            raise needs_extra("schema_registry", error) from None
        url = self._url
        if "${" in url:
            from beam_moments.transforms.kafka.client.settings import expand_environment

            try:
                url = expand_environment(url)
            except ValueError as error:
                raise UsageError(f"{Setting('schema_registry')}: {error}.") from None
        url, credentials = _split_credentials(url)
        settings: dict[str, Any] = {**_CLIENT_SETTINGS, "url": url}
        if credentials is not None:
            settings["basic.auth.user.info"] = credentials
        try:
            return SchemaRegistryClient(settings)
        except ValueError:
            raise UsageError(
                f"{Setting('schema_registry')} must be a URL such as "
                "https://USER:PASSWORD@HOST:8081."
            ) from None

    @property
    def _name(self) -> str:
        return f"Schema Registry at {_split_credentials(self._url)[0].partition('?')[0]}"


def _split_credentials(urls: str) -> tuple[str, str | None]:
    """Takes the credentials out, so that no message or log of the client can hold them.

    Passwords are often pasted without escaping, with a / or an @ in them.
    """
    bare, credentials = [], None
    for url in re.split(r",\s*(?=https?://)", urls):
        scheme, separator, rest = url.partition("://")
        user_info, at, address = rest.rpartition("@")
        bare.append(scheme + separator + address)
        if at and credentials is None:
            user, _, password = user_info.partition(":")
            credentials = f"{unquote(user)}:{unquote(password)}"
    return ",".join(bare), credentials


def _by_guid(client: Any, guid: UUID, form: str | None) -> Any:
    """Returns None if it is not found. A registry older than Confluent 8 lacks the whole route."""
    try:
        return client.get_schema_by_guid(str(guid), form)
    except Exception as error:
        if getattr(error, "http_status_code", None) == 404:
            return None
        raise


def _unless_refused(request: Callable[[], Any]) -> Any:
    """Returns the result, or None if refused: a registry may not support or permit the request."""
    try:
        return request()
    except DecodeLaterError:
        raise
    except RunError:
        return None


def _context_of(subject: str) -> str:
    prefix = re.match(r":\.[^:]*:", subject)
    return prefix[0] if prefix else ""


def _may_pass(error: Exception) -> bool:
    """Whether waiting may help: it does not with a wrong password, path or certificate."""
    status = getattr(error, "http_status_code", None)
    if status is not None:
        return bool(status >= 500 or status in (408, 429))
    wrong_setup = re.search("CERTIFICATE_VERIFY_FAILED|WRONG_VERSION_NUMBER", str(error))
    return not (wrong_setup or isinstance(error, ValueError | TypeError | AttributeError))


def _describe(error: Exception) -> str:
    status = getattr(error, "http_status_code", None)
    if status in (401, 403):
        return (
            f"refused the request (HTTP {status}). "
            "Check the credentials, given as https://USER:PASSWORD@HOST, and their rights."
        )
    if status == 404:
        return (
            "answered HTTP 404. Check that the URL is the registry's. "
            "Apicurio's has a path, such as /apis/ccompat/v6."
        )
    if status is not None:
        return f"answered HTTP {status}. Check that the URL is the registry's, and that it is well."
    if isinstance(error, ValueError | TypeError | AttributeError):
        return "did not answer as a Schema Registry does. Check the URL."
    return f"cannot be reached ({str(error)[:200] or type(error).__name__}). Check the URL."
