"""Parses the URL of a server or a broker."""

import ssl
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import unquote, urlsplit

from sidelight.errors import SidelightError
from sidelight.urls import normalised, redacted

_DEFAULT_PORTS = {"ws": 80, "wss": 443, "mqtt": 1883, "mqtts": 8883, "udp": 8750}
_TLS_SCHEMES = "wss", "mqtts"


@dataclass(frozen=True, slots=True)
class ServerAddress:
    """Where to connect, and the credentials and TLS settings to do it with."""

    scheme: str
    host: str
    port: int
    path: str
    user: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None
    query: str = ""

    @classmethod
    def parse(cls, url: str, schemes: tuple[str, ...], ca_file: str | None = None) -> Self:
        """Parse a URL that has one of these schemes.

        `ca_file` holds certificates to trust in place of the system's.
        """
        try:
            parts = urlsplit(normalised(url.strip()))
            host = parts.hostname
            port = parts.port
        except ValueError:
            host = None
        if not host or parts.scheme not in schemes:
            safe_url = redacted(url) if "://" in url else url.rpartition("@")[2]
            prefixes = ", ".join(f"{scheme}://" for scheme in schemes)
            raise SidelightError(
                f'"{safe_url}" is not a URL with a host that starts with {prefixes}'
            )
        return cls(
            scheme=parts.scheme,
            host=host,
            port=port or _DEFAULT_PORTS[parts.scheme],
            path=parts.path,
            user=parts.username and unquote(parts.username),
            password=parts.password and unquote(parts.password),
            tls=_tls_context(ca_file) if parts.scheme in _TLS_SCHEMES else None,
            query=parts.query,
        )

    def __str__(self) -> str:
        """Return the URL without its credentials."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}{self.path}"


def _tls_context(ca_file: str | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise SidelightError(f"{ca_file}: no certificate to trust: {error.strerror}") from error
