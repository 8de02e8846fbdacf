"""`sidelight check`."""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

from tqdm import tqdm

from sidelight import lar
from sidelight.errors import SidelightError
from sidelight_server import config
from sidelight_server.auth import key_store
from sidelight_server.auth.audit import AuditLog
from sidelight_server.auth.roles import RoleStore
from sidelight_server.auth.tokens import SERVER_KEY_FILE, TokenStore, print_notice
from sidelight_server.recording import catalogue as database
from sidelight_server.recording import verify
from sidelight_server.recording.layout import RECORDINGS_FOLDER
from sidelight_server.recording.rebuild import open_catalogue, rebuilding
from sidelight_server.stills.cache import read_description
from sidelight_server.stills.upload_worker import check_lar_complete
from sidelight_server.storage import lock_data_folder


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.epilog = (
        "The status is 1 if anything is at fault. A missing catalogue is always rebuilt."
    )
    add("--data", metavar="DIR", help=f"default ./{config.DEFAULT_DATA}")
    add("--config", type=Path, metavar="FILE", help="the server's")
    add("--database", metavar="URL", help="if the catalogue is in PostgreSQL")
    add("--rebuild", action="store_true", help="make the catalogue again from the files")


def run(arguments: argparse.Namespace) -> int:
    settings = config.from_flags(arguments, "data", "database")
    data, url = Path(settings.data), settings.database
    if not any(
        (data / name).exists() for name in (SERVER_KEY_FILE, "tokens.json", RECORDINGS_FOLDER)
    ):
        raise SidelightError(f"there is no data folder at {data}: give it with --data")
    files = len(verify.segment_files(data / RECORDINGS_FOLDER))
    with (
        lock_data_folder(data, exclusive=arguments.rebuild),
        tqdm(total=files, unit="segment", delay=2) as bar,
    ):
        if arguments.rebuild and not url:
            _set_aside_if_damaged(data)
        with open_catalogue(data, url, fills=not arguments.rebuild) as catalogue:
            if arguments.rebuild:
                with rebuilding(data):
                    found = verify.rebuild(data / RECORDINGS_FOLDER, catalogue, bar.update)
            else:
                found = verify.verify(data / RECORDINGS_FOLDER, catalogue, bar.update)
                found.faults += _database_faults(catalogue.database)
    found.faults += _other_faults(data, settings)
    for line in (
        *(f"note: {own}" for own in found.remarks),
        *(f"fault: {own}" for own in found.faults),
    ):
        print(line)
    done = "rebuilt" if arguments.rebuild else "checked"
    print(f"{done}: {found.segments} segments, {found.frames} frames, {len(found.faults)} faults")
    return 1 if found.faults else 0


def _set_aside_if_damaged(data: Path) -> None:
    old = database.Database(None, data)
    try:
        is_sound = not _database_faults(old)
    except database.CatalogueError:
        is_sound = False
    old.close()
    for path in () if is_sound else sorted(data.glob(f"{database.SQLITE_FILE}*")):
        kept = path.rename(data / f"damaged-{time.strftime('%Y%m%d-%H%M%S')}-{path.name}")
        print(f"note: {path} is damaged, and is set aside as {kept.name}")


def _database_faults(own: database.Database) -> list[str]:
    if own.file is None:
        return []
    with own.reading() as connection:
        verdict = connection.exec_driver_sql("PRAGMA integrity_check(1)").scalar()
    return [] if verdict == "ok" else [f"{own.name}: it is damaged; --rebuild makes it again"]


def _other_faults(data: Path, settings: config.Config) -> Iterator[str]:
    try:
        (tokens := TokenStore(data, print_notice)).records()
        yield from (f"the audit log: {own}" for own in AuditLog(data, tokens.signing_key).faults())
        RoleStore(data, settings.roles).definitions()
        if settings.private.key or (data / key_store.PRIVATE_KEY_FILE).exists():
            key_store.KeyStore(data, settings.private.key).drawn_regions("")
    except (OSError, SidelightError) as error:
        yield str(error)
    for path in sorted([*data.glob("images/*.lar"), *data.glob("stills/*/*.lar")]):
        try:
            if path.parent == data / "images":
                check_lar_complete(path)
            else:  # a still has holes where layers were never fetched
                read_description(path)
                lar.Decoder(path).close()
        except (OSError, SidelightError) as error:
            if path.exists():
                yield f"{path}: {getattr(error, 'strerror', error)}"
