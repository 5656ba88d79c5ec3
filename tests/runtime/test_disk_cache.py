"""The files under the cache of kernels, and the digest that stamps them."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from sr3nb._runtime.disk_cache import KEPT_GENERATIONS, Store, source_digest


def entries(store):
    return [file for file in store.folder.iterdir() if file.name != "used"]


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda data: data[:-1], lambda data: data[:-1] + b"?"],
    ids=["empty", "cut", "altered"],
)
def test_a_damaged_entry_is_a_miss_until_it_is_written_again(tmp_path, damage):
    store = Store([tmp_path], "1")
    store.write("key", b"content")
    (file,) = entries(store)
    file.write_bytes(damage(file.read_bytes()))
    assert store.read("key") is None
    store.write("key", b"content")
    assert store.read("key") == b"content"


def test_a_full_disk_leaves_nothing_behind(tmp_path, monkeypatch):
    def fail(file, content):
        file.touch()
        raise OSError("No space left on device")

    store = Store([tmp_path], "1")
    monkeypatch.setattr(Path, "write_bytes", fail)
    store.write("key", b"content")
    assert store.read("key") is None and not entries(store)


def test_a_root_that_cannot_be_written_is_read_and_the_next_is_written(tmp_path):
    warm = Store([tmp_path / "image"], "1")
    warm.write("old", b"1")
    (warm.folder / "used").unlink()
    (warm.folder / "used").mkdir()  # unlike a permission, this stops root too
    store = Store([tmp_path / "image", tmp_path / "home"], "1")
    store.write("new", b"2")
    assert (store.read("old"), store.read("new")) == (b"1", b"2")
    assert store.folder.parent == tmp_path / "home"


def test_a_folder_that_was_removed_is_made_again(tmp_path):
    store = Store([tmp_path], "1")
    shutil.rmtree(store.folder)
    store.write("key", b"content")
    assert store.read("key") == b"content"


def test_only_our_generations_that_were_unused_the_longest_are_evicted(tmp_path):
    foreign = tmp_path / "sr3nb-notes"
    foreign.mkdir()
    os.utime(foreign, (0, 0))
    folders = [Store([tmp_path], str(n)).folder for n in range(KEPT_GENERATIONS)]
    for time, folder in enumerate(folders, 1):
        os.utime(folder, (time, time))
    Store([tmp_path], "0")
    newest = Store([tmp_path], "new").folder
    assert set(tmp_path.iterdir()) == {foreign, newest, *folders} - {folders[1]}


def test_the_digest_follows_the_contents_of_folders_and_archives(tmp_path, monkeypatch):
    def digest(name, files, zipped=False):
        for file, text in {"__init__.py": "", **files}.items():
            path = tmp_path / name / name / file
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        root = str(tmp_path / name)
        monkeypatch.syspath_prepend(shutil.make_archive(root, "zip", root) if zipped else root)
        try:
            return source_digest(name)
        finally:
            del sys.modules[name]

    first = digest("first", {"deep/a.py": "x = 1"})
    assert first == digest("archived", {"deep/a.py": "x = 1"}, zipped=True)
    assert first == digest(
        "littered", {"deep/a.py": "x = 1", "__pycache__/a.pyc": "", ".#a.py": ""}
    )
    assert first != digest("edited", {"deep/a.py": "x = 2"})
    assert first != digest("renamed", {"deep/b.py": "x = 1"})
