"""Reruns the paper's tables. Interrupt it at any time: the same command resumes.

python -m bench.paper [--tables 2 4] [--runs 100] [--only riesz] [--quick] [--page docs/paper.md]
"""

import argparse
import re
from pathlib import Path

from .. import studies
from . import cells, figures, report
from .settings import TABLES

_START, _END = "<!-- tables -->", "<!-- end of tables -->"
_QUICK_RUNS = 2


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m bench.paper", description=__doc__)
    studies.add_options(parser)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument(
        "--quick", action="store_true", help="two runs of each table's first setting"
    )
    parser.add_argument("--saved", action="store_true", help="only report the runs already made")
    parser.add_argument("--page", type=Path, help="rewrite the tables in this Markdown file")
    parser.add_argument("--figure", type=Path, help="draw Experiment 4's sets and paths here")
    return parser.parse_args()


def main() -> None:
    options, sections = _options(), []
    with studies.executor_from(options) as executor:
        for key in options.tables:
            table, results = TABLES[key], []
            if options.quick:
                table = table._replace(rows=table.rows[:1])
            for line in cells.lines(table):
                runs = options.runs or (_QUICK_RUNS if options.quick else line.runs)
                if options.saved:
                    runs = min(runs, studies.runs_saved(line.cell, options.results))
                if runs and re.search(options.only, line.cell.name):
                    results.append(
                        (line, studies.study(line.cell, runs, options.results, executor))
                    )
            if not results:
                continue
            text = f"### {table.title}\n\n{report.table(key, results)}\n"
            if key == "2":
                text += "\n### Estimated against actual variance, in Experiment 2\n\n"
                text += f"{report.variances(results)}\n"
            print(text, flush=True)
            sections.append(text)
    if options.page:
        before, _, rest = options.page.read_text().partition(_START)
        options.page.write_text(
            "\n".join([before + _START, "", *sections, _END + rest.partition(_END)[2]])
        )
    if options.figure:
        figures.draw(options.figure, ("riesz",) if options.quick else ("riesz", "gaussian"))


if __name__ == "__main__":
    main()
