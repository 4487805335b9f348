import os
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.helpers import ROOT, run


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(ROOT / "scripts" / "package.sh", folder, env=os.environ | {"PYTHON": sys.executable})
    return folder


@pytest.fixture(scope="session")
def outside():
    """An environment in which nothing points at the checkout."""
    return {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


def python_with_dependencies(folder):
    """A new interpreter that sees this one's packages, but not the checkout's editable install."""
    venv.create(folder)
    packages = next(Path(folder).glob("lib/python*/site-packages"))
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    return Path(folder) / "bin" / "python"
