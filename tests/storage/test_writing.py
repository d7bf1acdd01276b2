"""Saving over a file leaves all else about it as it was."""

import os
import stat
import subprocess
import sys

import pytest

from coclust_ppl._storage import writing
from coclust_ppl._storage.writing import replacing

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_permissions_are_kept_and_the_draft_is_never_more_open(tmp_path, mode):
    (path := tmp_path / "fit").write_text("old")
    path.chmod(mode)
    with replacing(path) as file:
        file.write(b"new")
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", mode)


def test_a_link_is_followed(tmp_path):
    (real := tmp_path / "real").write_text("old")
    (link := tmp_path / "link").symlink_to(real)
    with replacing(link) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert real.read_text() == "new"


def test_a_killed_saves_draft_goes_with_the_next_save_and_a_live_ones_stays(tmp_path):
    code = f"""
import os, pathlib, runpy
with runpy.run_path({writing.__file__!r})["replacing"](pathlib.Path("fit")):
    os._exit(0)
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert len(list(tmp_path.iterdir())) == 1
    with replacing(tmp_path / "fit") as first:
        with replacing(tmp_path / "fit") as second:
            second.write(b"second")
        first.write(b"first")
    assert [(x.name, x.read_text()) for x in tmp_path.iterdir()] == [("fit", "first")]
