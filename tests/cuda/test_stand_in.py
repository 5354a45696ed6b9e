import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_everything_runs_on_a_stand_in_for_a_gpu():
    checks = Path(__file__).with_name("on_the_stand_in.py")
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", checks], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout[-10_000:] + result.stderr[-3000:]
