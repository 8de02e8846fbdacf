"""The rules that keep the source tree easy to find one's way in. import-linter holds the layers."""

import ast
import re
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGES = {
    "common": ROOT / "common/sidelight",
    "client": ROOT / "client/sidelight_client",
    "server": ROOT / "server/sidelight_server",
}
PRIVATE_NAME = re.compile(r"(^|\.)_[A-Za-z]")


def source_files():
    return sorted(path for package in PACKAGES.values() for path in package.rglob("*.py"))


def nodes_of(path, kind):
    return [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kind)]


def has_subject(package, test_path):
    """A test file may be named for a module, a script, a C file, or the package that it is in."""
    folder = package / test_path.parent
    name = test_path.stem.removeprefix("test_")
    candidates = [folder / f"{name}.py", folder / f"{name}.js", folder / name / "__init__.py"]
    return any(path.exists() for path in candidates) or (folder.is_dir() and name == folder.name)


def test_each_test_file_mirrors_a_source_file():
    strays = [
        str(path.relative_to(ROOT))
        for side, package in PACKAGES.items()
        for path in (ROOT / "tests" / side).rglob("test_*.py")
        if not has_subject(package, path.relative_to(ROOT / "tests" / side))
    ]
    assert strays == []


def test_no_two_classes_have_the_same_name():
    files_by_class = defaultdict(list)
    for path in source_files():
        for node in nodes_of(path, ast.ClassDef):
            files_by_class[node.name.lstrip("_")].append(path.name)
    assert {name: files for name, files in files_by_class.items() if len(files) > 1} == {}


def test_no_test_patches_a_private_name():
    patches = [
        f"{path.name}:{call.lineno}"
        for path in (ROOT / "tests").rglob("*.py")
        for call in nodes_of(path, ast.Call)
        if re.search(r"setattr$|patch(\.object)?$", ast.unparse(call.func))
        for argument in call.args[:2]
        if isinstance(argument, ast.Constant) and PRIVATE_NAME.search(str(argument.value))
    ]
    assert patches == []


def test_only_the_codecs_know_the_profiles():
    codecs = (PACKAGES["client"] / "encoder", PACKAGES["server"] / "decoder")
    # These parse the flag, carry it on the wire, and choose what to train the decoder on.
    exceptions = ("coding.py", "protocol/video.py", "tools/fitting/")
    others = [
        str(path.relative_to(ROOT))
        for path in source_files()
        if re.search(r"\bProfile\.[A-Z]|\bRobust(Encoder|Sender|Decoder)\b", path.read_text())
        and not any(path.is_relative_to(codec) for codec in codecs)
        and not any(exception in path.as_posix() for exception in exceptions)
    ]
    assert others == []


def test_the_architecture_page_names_files_and_definitions_that_exist():
    page = (ROOT / "docs/architecture.md").read_text()
    for side, name in re.findall(r"`(common|client|server):([\w/.]+)`", page):
        assert (PACKAGES[side] / name).is_file(), name

    steps = re.findall(r"^\| \d+ \| `(\w+):([\w/.]+)` \|([^|]*)\|", page, re.MULTILINE)
    assert len(steps) > 30
    for side, name, starting_points in steps:
        source = (PACKAGES[side] / name).read_text()
        for definition in re.findall(r"\w+", starting_points):
            assert re.search(rf"(class|def) {definition}\b", source), (name, definition)
