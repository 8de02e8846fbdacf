"""The URL of a server or a broker."""

import ssl
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import unquote, urlsplit

from sidelight.errors import SidelightError
from sidelight.urls import normalised, redacted

_PORTS = {"ws": 80, "wss": 443, "mqtt": 1883, "mqtts": 8883, "udp": 8750}


@dataclass(frozen=True, slots=True)
class ServerAddress:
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
        """`ca_file` holds certificates to trust in place of the system's."""
        try:
            parts = urlsplit(normalised(url.strip()))
            host, port = parts.hostname, parts.port
        except ValueError:
            host = None
        if not host or parts.scheme not in schemes:
            shown = redacted(url) if "://" in url else url.rpartition("@")[2]
            known = ", ".join(f"{scheme}://" for scheme in schemes)
            raise SidelightError(f'"{shown}" is not a URL with a host that starts with {known}')
        try:
            secure = parts.scheme in ("wss", "mqtts")
            tls = ssl.create_default_context(cafile=ca_file) if secure else None
        except OSError as error:
            raise SidelightError(f"{ca_file}: no certificate to trust: {error.strerror}") from error
        user, password = (part and unquote(part) for part in (parts.username, parts.password))
        port = port or _PORTS[parts.scheme]
        return cls(parts.scheme, host, port, parts.path, user, password, tls, parts.query)

    def __str__(self) -> str:
        """Without the credentials."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}{self.path}"
