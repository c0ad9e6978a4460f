"""Keeps secrets out of the job, which the runner stores and shows."""

import os
import re
from dataclasses import replace

from beam_moments.transforms.decoding.record_formats import RecordFormats
from beam_moments.transforms.errors import UsageError
from beam_moments.transforms.kafka.client.settings import ClientSettings, is_reference, is_secret


def client_without_secrets(client: ClientSettings, *, loopback: bool) -> ClientSettings:
    config = {
        name: _reference(name, value, loopback) if is_secret(name) else value
        for name, value in client.config.items()
    }
    return replace(client, config=config)


def formats_without_secrets(formats: RecordFormats, *, loopback: bool) -> RecordFormats:
    login = re.fullmatch(r"(\w+://[^:/@]*:)(.*)(@[^@]*)", formats.schema_registry or "")
    if login is None:
        return formats
    url = login[1] + _reference("the registry password", login[2], loopback) + login[3]
    return replace(formats, schema_registry=url)


def _reference(what: str, secret: str, loopback: bool) -> str:
    """Replaces a secret with a `${NAME}` reference to this process's environment.

    Workers elsewhere have their own environment, so there the user must have done so.
    """
    if not secret or is_reference(secret):
        return secret
    if not loopback:
        raise UsageError(
            f"{what} would be stored in the submitted job. Write it as '${{NAME}}', "
            "and set NAME both here and in the workers' environment."
        )
    name = "BEAM_MOMENTS_" + re.sub(r"\W", "_", what).upper()
    os.environ[name] = secret
    return f"${{{name}}}"
