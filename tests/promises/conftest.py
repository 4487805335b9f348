import shutil

import pytest

from tests.promises.made_up import FROZEN


@pytest.fixture(autouse=True)
def in_a_copy_of_what_was_stored(tmp_path, monkeypatch):
    shutil.copytree(FROZEN / "stored", tmp_path / "stored")
    monkeypatch.chdir(tmp_path)
