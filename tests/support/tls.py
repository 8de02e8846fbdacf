"""Starts an MQTT broker behind TLS, with a self-signed certificate for loopback."""

import subprocess

from tests.support.processes import tool

_REQUEST = "req -x509 -newkey ed25519 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"


def start_with_tls(broker):
    """Start a broker, and return its mqtts:// URL and the path of its certificate.

    The certificate is `certificate.pem` in the broker's folder, and its key is `key.pem`.
    """
    key = broker.folder / "key.pem"
    certificate = broker.folder / "certificate.pem"
    openssl = tool("openssl", package="openssl")
    command = [openssl, *_REQUEST.split(), "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    broker.start(f"allow_anonymous true\ncertfile {certificate}\nkeyfile {key}")
    return broker.url.replace("mqtt", "mqtts"), certificate
