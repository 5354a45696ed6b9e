"""Runs the code in a page of the manual, in the current folder. It needs only the package.

python tests/pages.py README.md
"""

import re
import shlex
import sys
from pathlib import Path

from kose_ext.cli import main
from kose_ext.models import Exponential, Gamma, Queue


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def run(page):
    waits = Queue(Exponential(1), Gamma(0.6, 1.2)).sample(300, seed=0).tolist()
    Path("waits.csv").write_text(
        "day,wait\n" + "".join(f"d{k // 10},{w}\n" for k, w in enumerate(waits))
    )
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        if line.startswith("kose "):
            assert main(shlex.split(line, comments=True)[1:]) == 0, line
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "page"})


if __name__ == "__main__":
    run(Path(sys.argv[1]))
