"""Earlier releases: their code, and the files that they wrote."""

import gzip
import subprocess
from contextlib import closing

import apsw
import pytest

from tests.support.server import ROOT


def source_of(commit, tmp_path_factory):
    """A folder with that commit's package. Skips the test where git lacks the commit."""
    folder = tmp_path_factory.getbasetemp() / f"release-{commit}"
    if not folder.exists():
        command = ["git", "-C", ROOT, "archive", commit, "horizon_py"]
        archive = subprocess.run(command, capture_output=True)
        if archive.returncode:
            pytest.skip(f"git does not have the commit {commit}")
        folder.mkdir()
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def unpack(fixture, path):
    path.write_bytes(gzip.decompress(fixture.read_bytes()))
    return path


def stamp_of_file(path):
    with closing(apsw.Connection(str(path))) as db:
        return db.pragma("user_version")
