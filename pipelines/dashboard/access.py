"""Access control for the server: the allowed host names, and the token."""

import base64
import hmac
import ipaddress
import os
import re
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from beam_moments.pipelines.settings.choices import Serving
from beam_moments.transforms.errors import UsageError

TOKEN_VARIABLE = "BEAM_MOMENTS_TOKEN"


@dataclass(frozen=True)
class Access:
    # The host names allowed besides loopback addresses. None allows any name.
    names: frozenset[str] | None
    token: bytes | None = field(repr=False)

    @classmethod
    def of(cls, serving: Serving, *, loopback: bool) -> "Access":
        names = {"localhost", *map(_allowed, serving.allowed_hosts), _name_in(serving.host)}
        guarded = loopback or serving.allowed_hosts
        return cls(frozenset(filter(None, names)) if guarded else None, _token())

    @property
    def is_open(self) -> bool:
        return self.names is None and self.token is None

    def answers_to(self, host_header: str | None) -> bool:
        """Returns whether the Host header is allowed. The check prevents DNS rebinding."""
        if self.names is None or host_header is None:
            return True
        name = _name_in(host_header)
        try:
            return name in self.names or ipaddress.ip_address(name).is_loopback
        except ValueError:
            return False

    def admits(self, authorization: str | None) -> bool:
        """Returns whether the header has the token: as a bearer token, or as a Basic password."""
        if self.token is None:
            return True
        scheme, _, text = (authorization or "").partition(" ")
        # The server has read the header's bytes as Latin-1.
        given = text.strip(" \t").encode("latin-1", "replace")
        if scheme.lower() == "basic":
            try:
                given = base64.b64decode(given).partition(b":")[2]
            except ValueError:
                return False
        return scheme.lower() in ("basic", "bearer") and hmac.compare_digest(given, self.token)


def _token() -> bytes | None:
    if TOKEN_VARIABLE not in os.environ:
        return None
    # A secret that was kept in a file often ends in a newline.
    if token := os.fsencode(os.environ[TOKEN_VARIABLE].strip()):
        return token
    raise UsageError(f"{TOKEN_VARIABLE} is empty: give it a value, or unset it to need no token")


def _allowed(text: str) -> str:
    if not (re.fullmatch(r"[\w.:\[\]-]+", text, re.ASCII) and (name := _name_in(text))):
        raise UsageError(
            f"--allow-host {text!r} is not a host name. Give one whole name, such as "
            "moments.example.com, and repeat the option for more."
        )
    return name


def _name_in(host: str) -> str:
    """Returns the normalised host name without its port, or an empty string if it is invalid."""
    try:
        return str(ipaddress.ip_address(host))
    except ValueError:
        pass
    try:
        return (urlsplit(f"//{host}").hostname or "").removesuffix(".")
    except ValueError:
        return ""
