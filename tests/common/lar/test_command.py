import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from sidelight import lar
from sidelight.keys import Keyring, write_keys
from tests.support.pictures import disc, noise, photo, saved
from tests.support.processes import sidelight


@pytest.fixture
def run(tmp_path, monkeypatch, command):
    """Run `sidelight image` in a folder that holds a photograph as in.png and as in.lar."""
    monkeypatch.chdir(tmp_path)
    Path("in.png").write_bytes(saved(photo()))
    Path("in.lar").write_bytes(lar.encode(photo()))
    return lambda line: command("image", *line.split())


def test_a_picture_is_encoded_and_decoded_exactly(tmp_path):
    pixels = noise((3, 1001, 3))
    (tmp_path / "a b.png").write_bytes(saved(pixels))
    assert "1001x3" in sidelight("image", "encode", "a b.png", "é.lar", cwd=tmp_path).stdout
    assert sidelight("image", "decode", "é.lar", "out.png", cwd=tmp_path).returncode == 0
    assert np.array_equal(Image.open(tmp_path / "out.png"), pixels)


def test_a_region_is_in_full_size_pixels_and_is_clipped_to_the_picture(run):
    assert run("decode in.lar out.png --region 300,40,500,64")[0] == 0
    assert np.array_equal(Image.open("out.png"), photo()[40:104, 300:])
    assert run("decode in.lar out.png --region 200,40,100,64 --level 2")[0] == 0
    assert Image.open("out.png").size == (25, 16)


def test_a_size_is_met_and_info_accounts_for_every_byte(run):
    assert run("encode in.png out.lar --size 20k")[0] == 0
    info = json.loads(run("info out.lar")[1])
    assert 19_400 <= info["bytes"] == Path("out.lar").stat().st_size <= 20_000
    layers = info["layers"]
    assert layers[0]["offset"] + sum(layer["bytes"] for layer in layers) == info["bytes"]


def test_a_cut_file_gives_a_warning_and_strict_refuses_it(run):
    Path("cut.lar").write_bytes(Path("in.lar").read_bytes()[:9000])
    status, _, errors = run("decode cut.lar out.png --strict")
    assert status == 1
    assert "cut short" in errors
    assert not Path("out.png").exists()

    status, _, errors = run("decode cut.lar out.png")
    assert status == 0
    assert Image.open("out.png").size == (400, 272)
    assert errors.startswith("sidelight: warning: cut.lar: it is cut short at 9000")


def test_select_cuts_out_an_object(run):
    Path("disc.lar").write_bytes(lar.encode(disc()[0]))
    status, output, _ = run("select disc.lar out.png --point 100,100")
    assert status == 0
    assert output == "51,51,99,99\n"
    alpha = np.asarray(Image.open("out.png"))[..., 3]
    assert alpha[0, 0] == 0
    assert alpha[50, 50] == 255


def test_an_encrypted_picture_opens_only_with_its_key(run, command):
    write_keys(Keyring.new(), "key")
    write_keys(Keyring.new(), "wrong")
    assert run("encrypt in.png a.lar --key key --private 0,0,50%,50% --public-level 1")[0] == 0
    for action in (["open"], ["image", "decode"]):
        status, _, errors = command(*action, "a.lar", "out.png", "--key", "wrong")
        assert status == 1
        assert "there is no key for" in errors
        assert not Path("out.png").exists()

    status, _, errors = run("decode a.lar out.png")
    assert status == 0
    assert "there is no key" in errors
    assert np.asarray(Image.open("out.png"))[9, 9].tolist() == [128] * 3

    assert 'opened "private" of images' in command("open", "a.lar", "out.png", "--key", "key")[1]
    assert np.array_equal(Image.open("out.png"), photo())
    assert "encrypted already" in run("encrypt a.lar again.lar --key key")[2]


def test_a_file_is_hidden_in_a_lossless_picture_and_extracted_again(run):
    write_keys(Keyring.new(), "key")
    Path("payload").write_bytes(b"x" * 700)
    assert "keep every value" in run("embed in.png marked.jpg --payload payload --key key")[2]
    assert "700 bytes" in run("embed in.png marked.lar --payload payload --key key")[1]
    assert run("extract marked.lar original.png --payload extracted --key key")[0] == 0
    assert Path("extracted").read_bytes() == b"x" * 700
    assert np.array_equal(Image.open("original.png"), photo())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("encode absent.png kept.png", "absent.png: No such file"),
        ("encode . kept.png", "Is a directory"),
        ("encode in.png in.png", "would be overwritten"),
        ("encode in.png nowhere/out.lar", "there is no folder nowhere"),
        ("encode in.png kept.png --bpp 0.0001", "in.png: the picture does not fit"),
        ("encode in.png kept.png --bpp -1", "bpp must be over 0"),
        ("encode in.png kept.png --bits 12", "cannot have 12 bits"),
        ("decode in.png kept.png", "in.png: it is not a LAR picture"),
        ("decode in.lar kept.png --level 10", "level 10 is not one of this picture's: 0 to 9"),
        ("decode in.lar kept.png --region 400,0,5,5", "outside the picture of 400x272"),
        ("decode in.lar kept.png --region 1,2,0,4", "no width"),
        ("decode in.lar kept.png --region 1,2,3", "is not X,Y,W,H"),
    ],
)
def test_a_mistake_gives_one_line_of_error_and_changes_no_file(run, line, cause):
    Path("kept.png").write_bytes(b"precious")
    status, _, errors = run(line)
    assert status == 1
    assert errors.count("\n") == 1
    assert cause in errors
    assert Path("kept.png").read_bytes() == b"precious"
    assert len(list(Path().iterdir())) == 3
