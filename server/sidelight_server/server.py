"""Assembles the server, starts its parts in order, and stops them in the reverse order.

Cameras come in through `ingest`, and viewers are served by `api`. The two share one port.
"""

import asyncio
import contextlib
import logging
import os
import resource
import ssl
from collections.abc import AsyncIterator, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
from aiohttp import web

from sidelight.allocator import release_free_memory, use_single_arena
from sidelight.errors import SidelightError
from sidelight.transport.address import ServerAddress
from sidelight.transport.mqtt import SCHEMES
from sidelight_server.api import make_app
from sidelight_server.api.context import ApiContext
from sidelight_server.api.home_assistant import make_publisher
from sidelight_server.api.problems import make_protocol_logger
from sidelight_server.auth.audit import AuditLog, AuditWriter
from sidelight_server.auth.key_store import KeyStore
from sidelight_server.auth.roles import RoleStore
from sidelight_server.auth.sign_ins import SignOutStore
from sidelight_server.auth.tokens import TokenStore
from sidelight_server.cluster import WILDCARD_HOSTS, advertised_url, join_cluster, node_url
from sidelight_server.config import Config, NodeRole, TlsConfig
from sidelight_server.decoder.multiview.camera_groups import CameraGroups
from sidelight_server.health import ServerHealth
from sidelight_server.ingest.acceptor import Acceptor
from sidelight_server.ingest.demultiplexer import listen_udp
from sidelight_server.ingest.mqtt import MqttIngest
from sidelight_server.ingest.stream import IngestServices
from sidelight_server.live.feed import FeedRegistry
from sidelight_server.recording.archive import Archive
from sidelight_server.recording.rebuild import open_catalogue
from sidelight_server.recording.retention import complete_catalogue, enforce_retention
from sidelight_server.stills.cache import StillCaches
from sidelight_server.stills.uploads import UploadStore
from sidelight_server.storage import lock_data_folder

log = logging.getLogger(__name__)

# Start-up waits this long for the broker, so that a server that is ready receives its cameras.
_BROKER_GRACE_S = 3.0
# It waits this long for the newest footage to be catalogued, before cameras send any of it again.
_REBUILD_GRACE_S = 1.0
_HTTP_SHUTDOWN_TIMEOUT_S = 0.5
_MEMORY_RELEASE_INTERVAL_S = 30.0
_WANTED_OPEN_FILES = 1 << 16


@dataclass(frozen=True, slots=True)
class RunningServer:
    """What a caller needs in order to use a server that it has started."""

    url: str
    tokens: TokenStore


@asynccontextmanager
async def serving(config: Config) -> AsyncIterator[RunningServer]:
    """Run a server within this context.

    Leaving it drains the server: all that has arrived is recorded, and each camera is notified.
    """
    _tune_process()
    host, port = config.address
    tls = _tls_context(config.tls)
    async with AsyncExitStack() as stack:
        context = await _create_parts(config, stack)
        rebuilding = _start_job(
            stack, complete_catalogue(Path(config.data), context.archive.catalogue, context.health)
        )
        await asyncio.wait([rebuilding], timeout=_REBUILD_GRACE_S)

        port = await _listen_http(stack, context, host, port, tls)
        if context.cluster:
            context.cluster.url = advertised_url(config, host, port)
        _start_job(stack, enforce_retention(context.archive, config.recording, context.health))
        _start_job(stack, _release_memory_periodically())
        if config.home_assistant.enabled:
            _start_job(stack, make_publisher(context).run())
        await _listen_for_cameras(stack, context, host, port)

        # These run first on the way out, while the cameras' links are still open.
        stack.push_async_callback(context.acceptor.close)
        stack.callback(context.uploads.close)

        url = node_url(config, "localhost" if host in WILDCARD_HOSTS else host, port)
        log.info("listening on %s", url)
        yield RunningServer(url, context.tokens)


async def _create_parts(config: Config, stack: AsyncExitStack) -> ApiContext:
    """Open the data folder and create the server's parts. None of them is listening yet."""
    data = Path(config.data)
    health = ServerHealth()
    groups = CameraGroups(config.groups)
    feeds = FeedRegistry(config.recording.motion_share, groups)
    broker_address = None
    if config.mqtt:
        broker_address = ServerAddress.parse(config.mqtt, SCHEMES, config.mqtt_ca_file)

    tokens = TokenStore(data, log.info)
    roles = RoleStore(data, config.roles)
    key_store = KeyStore(data, config.private.key)
    audit_writer = AuditWriter(AuditLog(data, tokens.signing_key, config.audit.days), health)
    roles.publish_configured()

    stack.enter_context(lock_data_folder(data))
    catalogue = stack.enter_context(open_catalogue(data, config.database, fills=False))
    archive = Archive(data, catalogue, config.recording, health)
    is_in_cluster = config.role is not NodeRole.ALL
    cluster = None
    if is_in_cluster:
        cluster = await stack.enter_async_context(join_cluster(config, catalogue))
    still_caches = StillCaches(
        data / "stills",
        config.stills,
        is_in_cluster,
        lambda: archive.spare_bytes_for_stills,
        health,
    )
    uploads = UploadStore(data / "images", config.limits, lambda: archive.spare_bytes)

    services = IngestServices(
        config=config,
        tokens=tokens,
        key_store=key_store,
        noise_model=config.decoder.load_model(),
        groups=groups,
        feeds=feeds,
        archive=archive,
        still_caches=still_caches,
    )
    acceptor = Acceptor(services, cluster)
    broker = None
    if broker_address and config.role is not NodeRole.API:
        broker = MqttIngest(broker_address, acceptor, is_in_cluster=is_in_cluster)

    return ApiContext(
        config=config,
        tokens=tokens,
        sign_outs=SignOutStore(data),
        roles=roles,
        key_store=key_store,
        audit_writer=audit_writer,
        feeds=feeds,
        acceptor=acceptor,
        broker=broker,
        uploads=uploads,
        still_caches=still_caches,
        archive=archive,
        health=health,
        cluster=cluster,
    )


async def _listen_http(
    stack: AsyncExitStack, context: ApiContext, host: str, port: int, tls: ssl.SSLContext | None
) -> int:
    """Serve the API and cameras' WebSockets. Return the port, which the system picks if it is 0."""
    runner = web.AppRunner(
        make_app(context),
        access_log=None,
        logger=make_protocol_logger(),
        shutdown_timeout=_HTTP_SHUTDOWN_TIMEOUT_S,
    )
    await runner.setup()
    stack.push_async_callback(runner.cleanup)
    try:
        await web.TCPSite(runner, host, port, ssl_context=tls).start()
    except OSError as error:
        # A failure to resolve the host has a negative number, which `strerror` does not know.
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise SidelightError(f"cannot listen on {context.config.listen}: {cause}") from error
    return int(runner.addresses[0][1])


async def _listen_for_cameras(
    stack: AsyncExitStack, context: ApiContext, host: str, port: int
) -> None:
    """Take cameras by MQTT and by UDP too, as far as those are configured."""
    if context.broker:
        await stack.enter_async_context(context.broker.running(_BROKER_GRACE_S))
    if context.config.udp:
        try:
            await stack.enter_async_context(listen_udp(host, port, context.acceptor.demultiplexer))
        except SidelightError as error:
            log.warning("%s, so no camera can come by udp://", error)


def _start_job(stack: AsyncExitStack, job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
    """Run a job in the background until the stack closes. If it fails, log that and carry on."""
    task = asyncio.create_task(job)

    def log_failure(_: asyncio.Task[None]) -> None:
        if not task.cancelled() and task.exception():
            log.error("a background job failed", exc_info=task.exception())

    async def stop() -> None:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)

    task.add_done_callback(log_failure)
    stack.push_async_callback(stop)
    return task


async def _release_memory_periodically() -> None:
    while True:
        await asyncio.sleep(_MEMORY_RELEASE_INTERVAL_S)
        # This runs on the event loop, because the objects that it frees may belong to the loop.
        release_free_memory()


def _tune_process() -> None:
    cv2.setNumThreads(1)  # each camera has threads already
    # Each camera and each viewer takes a file descriptor, and the usual limit is 1,024.
    soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    raised_limit = max(soft_limit, min(hard_limit, _WANTED_OPEN_FILES))
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised_limit, hard_limit))
    use_single_arena()


def _tls_context(files: TlsConfig) -> ssl.SSLContext | None:
    if files.certificate is None:
        if files.key:
            raise SidelightError("[tls] has a key but no certificate")
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(files.certificate, files.key)
    except OSError as error:
        raise SidelightError(
            f"{files.certificate} and its key cannot be used for TLS: {error.strerror}"
        ) from error
    return context
