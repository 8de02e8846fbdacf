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

from sidelight.allocator import give_back_memory, share_one_heap
from sidelight.errors import SidelightError
from sidelight.links.address import Address
from sidelight.links.mqtt import SCHEMES
from sidelight_server import cluster
from sidelight_server.access.audit import AuditLog
from sidelight_server.access.roles import Roles
from sidelight_server.access.sign_ins import SignOuts
from sidelight_server.access.tokens import Tokens
from sidelight_server.access.vault import Vault
from sidelight_server.access.witness import Witness
from sidelight_server.api import make_app
from sidelight_server.api.context import Context
from sidelight_server.api.home_assistant import publisher_for
from sidelight_server.api.problems import protocol_log
from sidelight_server.config import Config, NodeRole, Tls
from sidelight_server.groups import Groups
from sidelight_server.ingest import udp
from sidelight_server.ingest.lane import Plant
from sidelight_server.ingest.mqtt import Broker
from sidelight_server.ingest.reception import Reception
from sidelight_server.live.feed import Feeds
from sidelight_server.store.archive import Archive
from sidelight_server.store.folder import open_catalogue, using
from sidelight_server.store.retention import complete_catalogue, keep_within_limits
from sidelight_server.store.stills import Albums
from sidelight_server.store.uploads import Uploads
from sidelight_server.watch.health import Health

log = logging.getLogger(__name__)

_BROKER_GRACE_S = 3.0  # for the first connection, so that a ready server hears its cameras
_REBUILD_GRACE_S = 1.0  # for the newest footage to be listed before cameras send any of it again
_TIDY_EVERY_S = 30.0


@dataclass(frozen=True, slots=True)
class Server:
    url: str
    tokens: Tokens


@asynccontextmanager
async def serving(config: Config) -> AsyncIterator[Server]:
    """Leaving it drains the server: what has come is recorded, and each camera is told."""
    cv2.setNumThreads(1)  # each camera has a thread already
    _allow_many_files()
    share_one_heap()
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
            make_app(context), access_log=None, logger=protocol_log(), shutdown_timeout=0.5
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
            context.cluster.url = cluster.own_url(config, host, port)
        await stack.enter_async_context(
            _running(keep_within_limits(context.archive, config.recording, context.health))
        )
        await stack.enter_async_context(_running(_keep_memory_tidy()))
        if config.home_assistant.enabled:
            await stack.enter_async_context(_running(publisher_for(context).run()))
        if context.broker:
            await stack.enter_async_context(context.broker.running(_BROKER_GRACE_S))
        if config.udp:
            try:
                await stack.enter_async_context(
                    udp.listening(host, port, context.reception.switchboard)
                )
            except SidelightError as error:
                log.warning("%s, so no camera can come by udp://", error)
        stack.push_async_callback(context.reception.close)
        stack.callback(context.uploads.close)
        shown = "localhost" if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        url = f"{'https' if tls else 'http'}://{shown}:{port}"
        log.info("listening on %s", url)
        yield Server(url, context.tokens)


async def _open(config: Config, stack: AsyncExitStack) -> Context:
    groups = Groups(config.groups)
    data, health, feeds = Path(config.data), Health(), Feeds(config.recording.motion_share, groups)
    address = config.mqtt and Address.parse(config.mqtt, SCHEMES, config.mqtt_ca_file)
    tokens = Tokens(data, log.info)
    roles, vault = Roles(data, config.roles), Vault(data, config.private.key)
    witness = Witness(AuditLog(data, tokens.signing_key, config.audit.days), health)
    roles.publish()
    stack.enter_context(using(data))
    catalogue = stack.enter_context(open_catalogue(data, config.database, fills=False))
    archive = Archive(data, catalogue, config.recording, health)
    peers = None
    if config.role is not NodeRole.ALL:
        peers = await stack.enter_async_context(cluster.joined(config, catalogue))
    albums = Albums(
        data / "stills", config.stills, peers is not None, lambda: archive.spare_for_stills, health
    )
    uploads = Uploads(data / "images", config.limits, lambda: archive.spare)
    reception = Reception(
        Plant(config, config.decoder.load_model(), archive, groups),
        tokens,
        feeds,
        albums,
        vault,
        peers,
    )
    broker = (
        Broker(address, reception, peers is not None)
        if address and config.role is not NodeRole.API
        else None
    )
    return Context(
        config,
        tokens,
        SignOuts(data),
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
        give_back_memory()  # here, as what it frees may belong to the loop


def _allow_many_files() -> None:
    """Each camera and each viewer takes one, and the usual limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 1 << 16)), hard))


def _tls(files: Tls) -> ssl.SSLContext | None:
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
