"""The command line's options and help."""

import argparse
import itertools
import sys
from collections.abc import Sequence
from importlib import metadata
from typing import Any

CHECK_FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130
MOST_BYTES, MOST_ROWS, MOST_COLUMNS = 256 * 2**20, 5_000_000, 100_000
LIMITS = f"{MOST_BYTES // 2**20} MiB, {MOST_ROWS:,} rows and {MOST_COLUMNS:,} columns"

_OUTPUTS = "mean", "waits", "abandoned"
_OVERWRITE = "let --out or --plot replace a file of another kind"

_EXAMPLES = """\
examples:
  kose fit waits.csv --column wait --model queue \\
      --arrival "exponential(rate=1)" --service "exponential(rate=?)"
  kose fit returns.csv --model "gandk(a=?, b=?, g=?, k=?)" --out fit.json --plot fit.png
  kose fit data.xlsx --model my_simulator.py:model
  kose fit days.csv --run "./simulate --seed {seed} --mean {mean}" --parameter "mean=?1[0:]"
  kose suggest 200 --parameter "mean=?[1:50]" --out next.csv
  kose fit days.csv --column wait --runs finished.csv --parameter "mean=?[1:50]" --out fit.json
  kose sample fit.json 1000 --out parameters.csv
  kose show fit.json
  kose predict fit.json --set servers=1,2,3 --versus servers=1
  kose compare fit.json other.json
  kose demo

exit codes: 0 done, 1 a check failed, 2 bad input, 3 the fit did not converge"""

_MODELS = f"""\
models:
  queue, with --arrival and --service      inventory(demand, reorder_point, order_up_to,
  exponential(rate), or with mean=                   periods, lead_time)
  lognormal(mu, sigma)   constant(value)   stochastic_volatility(phi, kappa, sigma, steps)
  gamma(shape, rate)   normal(mean, sd)    gandk(a, b, g, k)
  weibull(shape, scale) uniform(low, high) file.py:name, which runs that file
  A value is a number such as 0.5 or 1/60, or an unknown: ? alone, ?5 to start at 5,
  or ?5[1:10] to bound it too. @agents is a condition, read for each row from that column.
  estimate(1.02, 0.06) is a known number with a standard error.

Files may have up to {LIMITS}.

{_EXAMPLES}"""


def _add_output(parser: argparse.ArgumentParser, saves: bool) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print the fit as JSON")
    if saves:
        group.add_argument("--out", metavar="FIT.json", help="save the fit")
        group.add_argument(
            "--keep-data", action="store_true", help="save the observed values that the plot shows"
        )
    group.add_argument("--plot", metavar="FIT.png", help="save a picture (png, pdf or svg)")
    group.add_argument(
        "--search", action="store_true", help="draw the search and the set in it too"
    )
    group.add_argument("--overwrite", action="store_true", help=_OVERWRITE)


def _add_simulator(parser: argparse.ArgumentParser, about: str) -> Any:
    group = parser.add_argument_group("model")
    either = group.add_mutually_exclusive_group()
    either.add_argument("--model", help=about)
    either.add_argument(
        "--run",
        metavar="COMMAND",
        help='or a program, as in "./simulate --seed {seed} --mean {mean}", whose last line of '
        "output is one draw: numbers, or a JSON object",
    )
    add = group.add_argument
    add("--parameter", action="append", default=[], metavar="NAME=VALUE", help="each {name} of it")
    add("--workers", type=int, help="runs of it at once; default 1")
    add("--timeout", type=float, metavar="SECONDS", help="after which a run has failed")
    return group


def _add_fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="CSV, TSV, text, .xlsx or .npy; - reads standard input")
    add = _add_simulator(parser, "see the list below").add_argument
    add("--budget", type=int, metavar="RUNS", help="the most runs of the program")
    add(
        "--runs",
        action="extend",
        nargs="+",
        default=[],
        metavar="FILE",
        help="runs already made, with a column for each unknown, condition and output",
    )
    add("--arrival", metavar="DISTRIBUTION", help="a queue's gaps between arrivals")
    add("--service", metavar="DISTRIBUTION", help="a queue's service times")
    add("--patience", metavar="DISTRIBUTION", help="how long a customer waits before leaving")
    add("--servers", help="a number, @column, or an unknown such as ?[1:12]; default 1")
    add("--customers", help="waits behind each row; default 50")
    add("--burn-in", help="customers before those; default a steady state")
    add(
        "--output",
        action="extend",
        nargs="+",
        choices=_OUTPUTS,
        help="what a row holds of them; default mean",
    )

    add = parser.add_argument_group("fit").add_argument
    add(
        "--kernel",
        help="fisher, riesz, gaussian, laplacian or inverse_multiquadric, with any arguments as in "
        '"gaussian(0.5)" or "gaussian(median, times=[0.5, 1, 2])"; default riesz, or fisher where '
        "only that gives an answer",
    )
    add("--group", metavar="COLUMN", help="rows with one label may depend on each other")
    add("--lags", type=int, help="or rows up to this far apart may; default as they show")
    add(
        "--scale",
        action=argparse.BooleanOptionalAction,
        help="divide each column by its standard deviation; the default for several",
    )
    add("--window", type=int, metavar="STEPS", help="the rows are one series, and a draw so long")
    add("--trajectory", action="store_true", help="the rows are the steps of one draw")
    add("--std-error", metavar="COLUMN", help="each row is a published target, with this error")
    add("--name", metavar="COLUMN", help="and is for the model's output of this name")
    add("--weight", metavar="COLUMN", help="how many observations each row stands for")
    add("--mask", action="store_true", help="use the cells that a row has, if some are empty")
    add("--skip-empty", action="store_true", help="or leave such rows out")
    add("--status", metavar="COLUMN", help="1 where the event was seen, and 0 where it is censored")
    add("--lower-limit", metavar="LIMIT", help="values were censored below this number or @column")
    add("--upper-limit", metavar="LIMIT", help="or above this; cells such as >10 need neither")
    add("--fix", action="append", default=[], metavar="NAME=VALUE", help="hold an unknown")
    add("--checkpoint", metavar="FILE", help="keep a BlackBox's draws here, and resume from them")
    add(
        "--max-failures", type=float, metavar="SHARE", help="of the simulator's runs, that may fail"
    )
    add("--seed", type=int, default=0, help="default 0")
    add("--device", help="cpu or cuda")

    add = parser.add_argument_group("reading the file").add_argument
    add("--column", action="extend", nargs="+", default=[], help="names, or numbers from 1")
    add("--delimiter", help='a character, "tab", "space", "aligned", or "none" for one column')
    add("--decimal", choices=[".", ","], metavar=". or ,", help="the decimal mark")
    add("--durations", choices=["m:s", "h:m"], help="how to read a duration such as 2:46")
    add("--encoding", help="such as cp1251")
    add("--header", type=int, metavar="ROW", help="the row of column names; 0 for none")
    add("--first-row", type=int, metavar="ROW", help="leave out the rows above this one")
    add("--last-row", type=int, metavar="ROW", help="leave out the rows below this one")
    add("--missing", action="append", default=[], metavar="TEXT", help="counts as an empty cell")
    add("--summaries", choices=["skip", "keep"], help="what to do with rows such as totals")
    add("--text", action="append", default=[], metavar="COLUMN", help="a condition of labels")
    add("--sheet", help="a workbook's sheet")
    _add_output(parser, saves=True)


def _add_predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", help="from `kose fit --out` or Fit.save")
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="a condition, or an argument such as servers or arrival.rate; a row for each value",
    )
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add("--times", **repeated, metavar="NAME=FACTOR", help="multiply a parameter or an argument")
    add(
        "--versus",
        **repeated,
        metavar="NAME=VALUE",
        help='the difference from the system with this value, or from the one that was "fitted"',
    )
    add("--column", metavar="NAME", help="only this output")
    add("--above", type=float, metavar="LIMIT", help="the chance that the first output exceeds it")
    add("--quantile", type=float, help="such as 0.9, in place of the mean")
    add("--band", action="store_true", help="where one new observation will fall")
    add("--at-most", type=float, metavar="TARGET", help="choose the cheapest row that meets this")
    add("--cost", **repeated, metavar="NAME=PRICE", help="of a unit of what --set varies")
    add("--level", type=float, help="default 0.95, or 0.9 for a band")
    add("--seed", type=int, help="default the fit's")
    _add_simulator(parser, "a changed system with the same unknowns, or file.py:name")
    add("--json", action="store_true", help="print it as JSON")
    add("--out", metavar="TABLE.csv", help="save the table")
    add("--plot", metavar="TABLE.png", help="save a picture (png, pdf or svg)")
    add("--overwrite", action="store_true", help=_OVERWRITE)


def _add_table(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("count", type=int, help="how many")
    add("--seed", type=int, help="fixes them")
    add("--out", metavar="TABLE.csv", help="default standard output")
    add("--overwrite", action="store_true", help="let --out replace a file")


def _add_suggest(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--parameter",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="each unknown, or condition",
    )
    add("--model", help="in their place, as for kose fit")
    add("--fit", metavar="FIT.json", help="of the runs so far; without it, they fill the bounds")
    add("--conditions", metavar="FILE", help="the data, if the model has conditions")
    _add_table(parser)


def make_parser() -> argparse.ArgumentParser:
    plain = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        "kose",
        description="Calibrates a stochastic simulator to measured output, with a confidence set.",
        epilog=_EXAMPLES,
        formatter_class=plain,
    )
    parser.add_argument(
        "--version", action="version", version=f"kose-ext {metadata.version('kose-ext')}"
    )
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str, epilog: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=purpose,
            description=purpose,
            epilog=epilog,
            formatter_class=plain,
            allow_abbrev=False,
        )

    _add_fit(command("fit", "calibrate a model to a file of measurements", _MODELS))
    show = command("show", "print a saved fit", "example:\n  kose show fit.json --plot fit.png")
    show.add_argument("file", help="from `kose fit --out` or Fit.save")
    _add_output(show, saves=False)
    example = "example:\n  kose predict fit.json --set calls_per_s=0.03 --set agents=6,7,8"
    _add_predict(
        command("predict", "say what a saved fit's model gives in a changed system", example)
    )
    example = (
        'example:\n  kose suggest 200 --parameter "mean=?[1:50]" --fit fit.json --out next.csv'
    )
    _add_suggest(command("suggest", "list the runs that would help a fit most", example))
    example = "example:\n  kose sample fit.json 1000 --out parameters.csv"
    sample = command("sample", "draw parameter sets from a saved fit", example)
    sample.add_argument("file", help="from `kose fit --out` or Fit.save")
    _add_table(sample)
    compare = command(
        "compare", "test which saved fit is best", "example:\n  kose compare a.json b.json"
    )
    compare.add_argument("files", nargs="+", metavar="FIT.json", help="fits to the same data")
    compare.add_argument("--json", action="store_true", help="print it as JSON")
    info = command("info", "say what this installation can do", "example:\n  kose info --json")
    info.add_argument("--json", action="store_true", help="print it as JSON")
    check = command(
        "check", "test and time the kernels, for a bug report", "example:\n  kose check > report.md"
    )
    check.add_argument("--device", help="cpu, cuda or cuda:N; default the GPU if there is one")
    check.add_argument(
        "--no-timing",
        action="store_true",
        help="only the small calls of the kernels, which take seconds",
    )
    check.add_argument(
        "--compile", action="store_true", help="race torch.compile and KeOps too; it takes minutes"
    )
    demo = command("demo", "calibrate a simulated queue", "example:\n  kose demo --plot demo.png")
    demo.add_argument("--seed", type=int, default=0, help="default 0")
    _add_output(demo, saves=True)
    return parser


def parse_arguments(arguments: Sequence[str] | None) -> argparse.Namespace:
    """`--output` takes several words, and the file may follow them."""
    given = list(sys.argv[1:] if arguments is None else arguments)
    if "--output" in given:
        first = given.index("--output") + 1
        count = len(list(itertools.takewhile(_OUTPUTS.__contains__, given[first:])))
        if count:
            given[first - 1 : first + count] = [
                f"--output={k}" for k in given[first : first + count]
            ]
    options = (parser := make_parser()).parse_args(given)
    elsewhere = options.command == "suggest" or bool(getattr(options, "runs", None))
    run, model = getattr(options, "run", None), getattr(options, "model", None)
    for flag in (
        *["parameter"] * (not elsewhere or model is not None),
        "workers",
        "timeout",
        "budget",
    ):
        if getattr(options, flag, None) not in (None, []) and run is None:
            parser.error(
                f"--{flag} goes only with --run"
                + " or --runs" * (flag == "parameter" and model is None)
            )
    if (
        options.command in ("fit", "suggest")
        and run is None
        and model is None
        and not options.parameter
    ):
        parser.error(
            "give --model, or --parameter for each unknown"
            + " with --run or --runs" * (not elsewhere)
        )
    if getattr(options, "name", None) and not options.std_error:
        parser.error("--name goes only with --std-error")
    return options
