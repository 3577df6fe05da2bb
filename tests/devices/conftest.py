import shlex
import shutil
import subprocess
import venv
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def bare_python(tmp_path_factory):
    """A second environment, which has nothing but NumPy."""
    folder = tmp_path_factory.mktemp("bare")
    venv.create(folder, symlinks=True)
    (packages,) = folder.glob("lib/*/site-packages")
    for path in Path(np.__file__).parents[1].glob("numpy*"):
        (packages / path.name).symlink_to(path)
    return shlex.quote(str(folder / "bin/python"))


@pytest.fixture(scope="session")
def old_python():
    """Python 3.8 with NumPy, as `make .venv/python38` installs it."""
    for path in filter(None, (ROOT / ".venv/python38/bin/python", shutil.which("python3.8"))):
        if Path(path).exists() and not subprocess.run([path, "-c", "import numpy"]).returncode:
            return shlex.quote(str(path))
    pytest.skip("needs Python 3.8 with NumPy")
