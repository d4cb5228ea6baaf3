"""What a checkpoint's files do on Windows, with its rules stood in for."""

import errno
import os
import sys
from types import SimpleNamespace

import pytest

from jaxmc.sampling.checkpoint import draws
from jaxmc.storage import files

AWKWARD = ["aux", "NUL", "con.sigma", "com1", "LPT¹", "x" * 47 + ".y", "auxiliary", "com10"]


@pytest.fixture
def windows(monkeypatch):
    for module in (draws, files):
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32"))


def test_device_names_and_final_dots_are_escaped(windows):
    assert draws.array_names(AWKWARD) == [
        "%61ux",
        "%4EUL",
        "%63on.sigma",
        "%63om1",
        "%4CPT¹",
        "x" * 47 + "%2E",
        "auxiliary",
        "com10",
    ]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows always escapes them")
def test_elsewhere_they_are_escaped_only_in_a_checkpoint_from_windows(tmp_path):
    assert draws.array_names(["aux"], tmp_path) == ["aux"]
    (tmp_path / "%61ux").mkdir()
    assert draws.array_names(["aux"], tmp_path) == ["%61ux"]


@pytest.mark.parametrize("refusals", [3, 1000])
def test_a_write_waits_a_while_for_a_reader(windows, tmp_path, monkeypatch, refusals):
    path, replace, left = tmp_path / "file", os.replace, list(range(refusals))
    path.write_bytes(b"old")

    def held_open(*paths):
        if left:
            left.pop()
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(*paths)

    monkeypatch.setattr(os, "replace", held_open)
    monkeypatch.setattr(files, "time", SimpleNamespace(sleep=lambda seconds: None))
    if refusals > 100:
        with pytest.raises(PermissionError):
            files.write_atomically(path, b"new")
    else:
        files.write_atomically(path, b"new")
    assert path.read_bytes() == (b"old" if refusals > 100 else b"new")
    assert os.listdir(tmp_path) == ["file"]
