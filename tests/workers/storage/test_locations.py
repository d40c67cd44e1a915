import ntpath
import os
import types
from pathlib import Path

import pytest

from benchmarks.problems import exact
from lrcore import InputError
from tests.workers.jobs.running import run_here
from workers.storage import locations
from workers.storage.workspace import Workspace


def test_windows_paths(monkeypatch):
    """Under Windows' rules for paths, though not on its file system."""
    monkeypatch.setattr(
        locations, "os", types.SimpleNamespace(path=ntpath, fspath=os.fspath, fsencode=os.fsencode)
    )
    roots = (r"C:\Users\me\data",)
    assert locations.resolve(r"a\b.zarr", roots) == "C:/Users/me/data/a/b.zarr"
    assert locations.overlap(locations.resolve(r"c:\users\ME\data\out"), "C:/Users/me/data/out/in")
    assert Workspace(locations.resolve("out", roots)).folder == "C:/Users/me/data/.out.lrcore-work"
    assert locations.relative("D:/in.zarr", "C:/out.zarr") == "D:/in.zarr"
    for away in (r"..\other", r"D:\Users\me\data", r"C:\Users\me\data2"):
        with pytest.raises(InputError, match="outside"):
            locations.resolve(away, roots)


@pytest.mark.parametrize(
    "root", ["s3://bucket/jobs", "gs://bucket/jobs", "az://box/jobs", "https://host.test/jobs"]
)
def test_urls_keep_to_their_prefix(root):
    assert locations.resolve("a/b.zarr", (root,)) == f"{root}/a/b.zarr"
    for away in ("../b", f"{root}2/b", f"{root}/a?key=secret", root.replace("//", "//me:secret@")):
        with pytest.raises(InputError) as refused:
            locations.resolve(away, (root,))
        assert "secret" not in str(refused.value)


def test_a_result_is_on_the_disk_before_it_is_called_done(store, tmp_path, monkeypatch):
    synced, fsync = [], os.fsync
    monkeypatch.setattr(
        os, "fsync", lambda file: (synced.append(os.fstat(file).st_ino), fsync(file))
    )
    output = Path(run_here(store(exact((40, 30), 2, 0).data), tmp_path / "out.zarr").location)
    assert {path.stat().st_ino for path in (output, *output.rglob("*"))} <= set(synced)
    assert synced[-1] == tmp_path.stat().st_ino


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="The system takes no such advice.")
@pytest.mark.parametrize("refused", [False, True])
def test_chunks_set_off_for_the_disk_as_they_are_written(store, tmp_path, monkeypatch, refused):
    advised = set()

    def advise(file, *_):
        advised.add(os.fstat(file).st_ino)
        if refused:
            raise OSError("Not on this file system.")

    monkeypatch.setattr(os, "posix_fadvise", advise)
    output = Path(run_here(store(exact((40, 30), 2, 0).data), tmp_path / "out.zarr").location)
    chunks = {(output / name / "c/0/0").stat().st_ino for name in ("low_rank", "sparse")}
    assert chunks <= advised
