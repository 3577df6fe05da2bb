"""The cache of compiled code."""

import subprocess
import sys

CALLER = """
from calib.base.jit import compiled
from calib_callee import size

@compiled
def twice():
    return 2 * size()
"""
CALLEE = "from calib.base.jit import compiled\n\n@compiled\ndef size():\n    return {}\n"


def test_a_caller_is_compiled_anew_when_only_its_callee_has_changed(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    for size in (1, 20):
        (tmp_path / "calib_callee.py").write_text(CALLEE.format(size))
        command = [sys.executable, "-c", "import caller; print(caller.twice())"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
        assert int(done.stdout) == 2 * size
