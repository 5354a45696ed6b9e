"""The processor time of `pip install` from source, beside that of an earlier commit.

    python -m bench.build_time [--against COMMIT] [--cuda OFF ON]

It builds what is committed, with the build tools of this environment. The two builds run side by
side with one job each, so that a noisy spell hurts both.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from kose_ext._speed import timing

_ROOT = Path(__file__).parents[1]
_TARGET = 0.5


def _start(commit: str, cuda: str, folder: Path) -> subprocess.Popen:
    subprocess.run(["git", "clone", "-q", _ROOT, folder], check=True)
    subprocess.run(["git", "-C", folder, "checkout", "-q", commit], check=True)
    options = "-q", "--no-build-isolation", "--no-deps", "--target", folder / "installed"
    settings = {"KOSE_CUDA": cuda, "KOSE_CPU_SETS": "", "CMAKE_BUILD_PARALLEL_LEVEL": "1"}
    command = [sys.executable, "-m", "pip", "install", *options, folder]
    return subprocess.Popen(command, env=os.environ | settings)


def _seconds(build: subprocess.Popen) -> float:
    _, build.returncode, usage = os.wait4(build.pid, 0)
    if build.returncode:
        raise RuntimeError("A build failed.")
    return usage.ru_utime + usage.ru_stime


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="ea2874f")
    parser.add_argument("--cuda", nargs="+", choices=["OFF", "ON"], default=["OFF", "ON"])
    options, ratios = parser.parse_args(), []
    print(
        timing.header(["CUDA", f"{options.against}, s", "Now, s", "Ratio", "Modules"]), flush=True
    )
    for cuda in options.cuda:
        with tempfile.TemporaryDirectory() as name:
            old, new = Path(name, "old"), Path(name, "new")
            builds = _start(options.against, cuda, old), _start("HEAD", cuda, new)
            before, now = map(_seconds, builds)
            modules = sorted(each.parent.name for each in new.glob("installed/**/_native*.so"))
        ratios.append(now / before)
        cells = cuda, f"{before:.0f}", f"{now:.0f}", f"{ratios[-1]:.2f}", ", ".join(modules)
        print(timing.row(cells), flush=True)
    return max(ratios) > _TARGET


if __name__ == "__main__":
    sys.exit(main())
