"""`sidelight check`: verify everything in a data folder, and rebuild its catalogue if asked."""

import argparse
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

from tqdm import tqdm

from sidelight import lar
from sidelight.errors import SidelightError
from sidelight_server.auth.audit import AuditLog
from sidelight_server.auth.key_store import PRIVATE_KEY_FILE, KeyStore
from sidelight_server.auth.roles import RoleStore
from sidelight_server.auth.tokens import SERVER_KEY_FILE, TOKENS_FILE, TokenStore
from sidelight_server.commands import (
    NoDataFolderError,
    add_data_folder_flags,
    load_config,
    print_notice,
)
from sidelight_server.config import Config
from sidelight_server.recording.catalogue import SQLITE_FILE, CatalogueError, Database
from sidelight_server.recording.layout import RECORDINGS_FOLDER, segment_files
from sidelight_server.recording.rebuild import CheckReport, open_catalogue, rebuild_catalogue
from sidelight_server.recording.verify import verify_catalogue
from sidelight_server.stills.cache import read_description
from sidelight_server.stills.upload_worker import check_lar_complete
from sidelight_server.storage import lock_data_folder

_PROGRESS_DELAY_S = 2  # a check that ends sooner shows no progress bar


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The exit status is 1 if there is a fault. A missing catalogue is always rebuilt."
    )
    add_data_folder_flags(parser)
    parser.add_argument(
        "--database", metavar="URL", help="the catalogue's URL, if it is in PostgreSQL"
    )
    parser.add_argument(
        "--rebuild",
        action="store_true",
        help="make the catalogue again from the recordings; stop the server first",
    )


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments, arguments.database)
    data = Path(config.data)
    if not any(
        (data / name).exists() for name in (SERVER_KEY_FILE, TOKENS_FILE, RECORDINGS_FOLDER)
    ):
        raise NoDataFolderError(data)

    file_count = len(segment_files(data / RECORDINGS_FOLDER))
    with (
        lock_data_folder(data, exclusive=arguments.rebuild),
        tqdm(total=file_count, unit="segment", delay=_PROGRESS_DELAY_S) as progress,
    ):
        check_recordings = _rebuild if arguments.rebuild else _verify
        report = check_recordings(data, config.database, progress.update)
    report.faults += _auth_faults(data, config)
    report.faults += _image_faults(data)

    for remark in report.remarks:
        print(f"note: {remark}")
    for fault in report.faults:
        print(f"fault: {fault}")
    verb = "rebuilt" if arguments.rebuild else "checked"
    print(
        f"{verb}: {report.segments} segments, {report.frames} frames, {len(report.faults)} faults"
    )
    return 1 if report.faults else 0


def _verify(data: Path, url: str | None, on_file: Callable[[], object]) -> CheckReport:
    with open_catalogue(data, url) as catalogue:
        report = verify_catalogue(data, catalogue, on_file)
        database = catalogue.database
        if not database.is_intact():
            report.faults.append(f"{database.name}: it is damaged; --rebuild makes it again")
    return report


def _rebuild(data: Path, url: str | None, on_file: Callable[[], object]) -> CheckReport:
    if not url and not _is_sqlite_intact(data):
        _set_sqlite_aside(data)
    with open_catalogue(data, url, fills=False) as catalogue:
        return rebuild_catalogue(data, catalogue, on_file)


def _is_sqlite_intact(data: Path) -> bool:
    with closing(Database(None, data)) as database:
        try:
            return database.is_intact()
        except CatalogueError:
            return False


def _set_sqlite_aside(data: Path) -> None:
    """Rename the SQLite file, and its write-ahead log with it."""
    for path in sorted(data.glob(f"{SQLITE_FILE}*")):
        new_path = path.rename(data / f"damaged-{time.strftime('%Y%m%d-%H%M%S')}-{path.name}")
        print(f"note: {path} is damaged, and is set aside as {new_path.name}")


def _auth_faults(data: Path, config: Config) -> Iterator[str]:
    """Yield the audit log's faults, and the first file of tokens, roles or keys that is damaged."""
    try:
        tokens = TokenStore(data, on_new_key=print_notice)
        tokens.records()
        for fault in AuditLog(data, tokens.signing_key).faults():
            yield f"the audit log: {fault}"
        RoleStore(data, config.roles).definitions()
        if config.private.key or (data / PRIVATE_KEY_FILE).exists():
            KeyStore(data, config.private.key).drawn_regions("")
    except (OSError, SidelightError) as error:
        yield str(error)


def _image_faults(data: Path) -> Iterator[str]:
    """Yield a fault for each upload or cached still that is damaged."""
    for path in sorted([*data.glob("images/*.lar"), *data.glob("stills/*/*.lar")]):
        try:
            if path.parent == data / "images":
                check_lar_complete(path)
            else:
                # A still has holes where layers were never fetched, so it need only open.
                read_description(path)
                lar.Decoder(path).close()
        except (OSError, SidelightError) as error:
            if path.exists():  # a running server may have deleted it
                yield f"{path}: {getattr(error, 'strerror', error)}"
