"""Puts the server together: cameras come in through `ingest`, and go out through `api`."""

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
from sidelight_server import cluster
from sidelight_server.api import make_app
from sidelight_server.api.context import ApiContext
from sidelight_server.api.home_assistant import make_publisher
from sidelight_server.api.problems import make_protocol_logger
from sidelight_server.auth.audit import AuditLog, AuditWriter
from sidelight_server.auth.key_store import KeyStore
from sidelight_server.auth.roles import RoleStore
from sidelight_server.auth.sign_ins import SignOutStore
from sidelight_server.auth.tokens import TokenStore
from sidelight_server.config import Config, NodeRole, TlsConfig
from sidelight_server.decoder.multiview.camera_groups import CameraGroups
from sidelight_server.health import ServerHealth
from sidelight_server.ingest import demultiplexer
from sidelight_server.ingest.acceptor import Acceptor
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

_BROKER_GRACE_S = 3.0  # for the first connection, so that a ready server hears its cameras
_REBUILD_GRACE_S = 1.0  # for the newest footage to be listed before cameras send any of it again
_TIDY_EVERY_S = 30.0


@dataclass(frozen=True, slots=True)
class RunningServer:
    url: str
    tokens: TokenStore


@asynccontextmanager
async def serving(config: Config) -> AsyncIterator[RunningServer]:
    """Leaving it drains the server: what has come is recorded, and each camera is told."""
    cv2.setNumThreads(1)  # each camera has a thread already
    _allow_many_files()
    use_single_arena()
    (host, port), tls = config.address, _tls(config.tls)
    async with AsyncExitStack() as stack:
        context = await _open(config, stack)
        rebuild = await stack.enter_async_context(
            _running(
                complete_catalogue(Path(config.data), context.archive.catalogue, context.health)
            )
        )
        await asyncio.wait([rebuild], timeout=_REBUILD_GRACE_S)
        runner = web.AppRunner(
            make_app(context), access_log=None, logger=make_protocol_logger(), shutdown_timeout=0.5
        )
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        try:
            await web.TCPSite(runner, host, port, ssl_context=tls).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise SidelightError(f"cannot listen on {config.listen}: {cause}") from error
        port = runner.addresses[0][1]
        if context.cluster:
            context.cluster.url = cluster.advertised_url(config, host, port)
        await stack.enter_async_context(
            _running(enforce_retention(context.archive, config.recording, context.health))
        )
        await stack.enter_async_context(_running(_keep_memory_tidy()))
        if config.home_assistant.enabled:
            await stack.enter_async_context(_running(make_publisher(context).run()))
        if context.broker:
            await stack.enter_async_context(context.broker.running(_BROKER_GRACE_S))
        if config.udp:
            try:
                await stack.enter_async_context(
                    demultiplexer.listen_udp(host, port, context.acceptor.demultiplexer)
                )
            except SidelightError as error:
                log.warning("%s, so no camera can come by udp://", error)
        stack.push_async_callback(context.acceptor.close)
        stack.callback(context.uploads.close)
        shown = "localhost" if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        url = f"{'https' if tls else 'http'}://{shown}:{port}"
        log.info("listening on %s", url)
        yield RunningServer(url, context.tokens)


async def _open(config: Config, stack: AsyncExitStack) -> ApiContext:
    groups = CameraGroups(config.groups)
    data, health, feeds = (
        Path(config.data),
        ServerHealth(),
        FeedRegistry(config.recording.motion_share, groups),
    )
    address = config.mqtt and ServerAddress.parse(config.mqtt, SCHEMES, config.mqtt_ca_file)
    tokens = TokenStore(data, log.info)
    roles, vault = RoleStore(data, config.roles), KeyStore(data, config.private.key)
    witness = AuditWriter(AuditLog(data, tokens.signing_key, config.audit.days), health)
    roles.publish_configured()
    stack.enter_context(lock_data_folder(data))
    catalogue = stack.enter_context(open_catalogue(data, config.database, fills=False))
    archive = Archive(data, catalogue, config.recording, health)
    peers = None
    if config.role is not NodeRole.ALL:
        peers = await stack.enter_async_context(cluster.join_cluster(config, catalogue))
    albums = StillCaches(
        data / "stills",
        config.stills,
        peers is not None,
        lambda: archive.spare_bytes_for_stills,
        health,
    )
    uploads = UploadStore(data / "images", config.limits, lambda: archive.spare_bytes)
    reception = Acceptor(
        IngestServices(config, config.decoder.load_model(), archive, groups),
        tokens,
        feeds,
        albums,
        vault,
        peers,
    )
    broker = (
        MqttIngest(address, reception, peers is not None)
        if address and config.role is not NodeRole.API
        else None
    )
    return ApiContext(
        config,
        tokens,
        SignOutStore(data),
        roles,
        vault,
        witness,
        feeds,
        reception,
        broker,
        uploads,
        albums,
        archive,
        health,
        peers,
    )


@asynccontextmanager
async def _running(job: Coroutine[Any, Any, None]) -> AsyncIterator[asyncio.Task[None]]:
    def report(done: asyncio.Task[None]) -> None:
        if not done.cancelled() and done.exception():
            log.error("a background job failed", exc_info=done.exception())

    task = asyncio.create_task(job)
    task.add_done_callback(report)
    try:
        yield task
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


async def _keep_memory_tidy() -> None:
    while True:
        await asyncio.sleep(_TIDY_EVERY_S)
        release_free_memory()  # here, as what it frees may belong to the loop


def _allow_many_files() -> None:
    """Each camera and each viewer takes one, and the usual limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 1 << 16)), hard))


def _tls(files: TlsConfig) -> ssl.SSLContext | None:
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
