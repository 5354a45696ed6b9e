"""The command line's options and help."""

import argparse
from importlib import metadata

CHECK_FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130
MOST_BYTES, MOST_ROWS = 256 * 2**20, 5_000_000

_EXAMPLES = """\
examples:
  kose fit waits.csv --column wait --model queue \\
      --arrival "exponential(rate=1)" --service "exponential(rate=?)"
  kose fit returns.csv --model "gandk(a=?, b=?, g=?, k=?)" --out fit.json --plot fit.png
  kose fit data.xlsx --model my_simulator.py:model
  kose show fit.json
  kose demo

exit codes: 0 done, 1 a check failed, 2 bad input, 3 the fit did not converge"""

_MODELS = f"""\
models:
  queue, with --arrival and --service      inventory(demand, reorder_point, order_up_to,
  exponential(rate)   gamma(shape, rate)             periods, lead_time)
  lognormal(mu, sigma)   constant(value)   stochastic_volatility(phi, kappa, sigma, steps)
  weibull(shape, scale)                    gandk(a, b, g, k)
  uniform(low, high)                       file.py:name, which runs that file
  A value is a number such as 0.5 or 1/60, or an unknown: ? alone, ?5 to start at 5,
  or ?5[1:10] to bound it too.

Files may have up to {MOST_BYTES // 2**20} MiB and {MOST_ROWS:,} rows.

{_EXAMPLES}"""


def _add_output(parser: argparse.ArgumentParser, saves: bool) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print the fit as JSON")
    if saves:
        group.add_argument("--out", metavar="FIT.json", help="save the fit")
    group.add_argument("--plot", metavar="FIT.png", help="save a picture (png, pdf or svg)")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="CSV, TSV, text, .xlsx or .npy; - reads standard input")
    add = parser.add_argument_group("model").add_argument
    add("--model", required=True, help="see the list below")
    add("--arrival", metavar="DISTRIBUTION", help="a queue's gaps between arrivals")
    add("--service", metavar="DISTRIBUTION", help="a queue's service times")
    add("--servers", type=int, help="default 1")
    add("--customers", type=int, help="waits behind each row; default 50")
    add("--burn-in", type=int, help="customers before those; default 10")
    add("--output", choices=["mean", "waits"], help="what a row holds of them; default mean")

    add = parser.add_argument_group("fit").add_argument
    add(
        "--kernel",
        default="riesz",
        help="riesz, gaussian, laplacian or inverse_multiquadric, with any arguments as in "
        '"gaussian(0.5)" or "gaussian(median, times=[0.5, 1, 2])"',
    )
    add("--group", metavar="COLUMN", help="rows with one label may depend on each other")
    add("--lags", type=int, help="or rows up to this far apart may")
    add("--seed", type=int, default=0, help="default 0")
    add("--device", help="cpu or cuda")

    add = parser.add_argument_group("reading the file").add_argument
    add("--column", action="extend", nargs="+", default=[], help="names, or numbers from 1")
    add("--delimiter", help='a character, "tab", "space", or "none" for one column')
    add("--decimal", choices=[".", ","], metavar=". or ,", help="the decimal mark")
    add("--encoding", help="such as cp1251")
    add("--header", type=int, metavar="ROW", help="the row of column names; 0 for none")
    add("--last-row", type=int, metavar="ROW", help="leave out the rows below this one")
    add("--missing", action="append", default=[], metavar="TEXT", help="counts as an empty cell")
    add("--sheet", help="a workbook's sheet")
    _add_output(parser, saves=True)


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
    info = command("info", "say what this installation can do", "example:\n  kose info --json")
    info.add_argument("--json", action="store_true", help="print it as JSON")
    check = command(
        "check", "test and time the kernels, for a bug report", "example:\n  kose check > report.md"
    )
    check.add_argument("--device", help="cpu, cuda or cuda:N; default the GPU if there is one")
    check.add_argument("--no-timing", action="store_true", help="leave out the large calls")
    demo = command("demo", "calibrate a simulated queue", "example:\n  kose demo --plot demo.png")
    demo.add_argument("--seed", type=int, default=0, help="default 0")
    _add_output(demo, saves=True)
    return parser
