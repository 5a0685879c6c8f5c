"""The arguments of `cpf`."""

import argparse
import difflib
from typing import Any, NoReturn

from cpf_torch.process import BAD_INPUT
from cpf_torch.report.text import printable
from cpf_torch.version import __version__

SAMPLERS = ("auto", "sequential", "gaussian", "maxent", "mvr", "sdp", "asdp", "equicorrelated")


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"Error: {printable(message)} (see {self.prog} --help)\n")


def _several(metavar: str, action: str = "extend") -> dict[str, Any]:
    return {"nargs": "+", "action": action, "default": [], "metavar": metavar}


def _rate(text: str) -> float:
    try:
        if 0 < (rate := float(text)) < 1:
            return rate
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must lie strictly between 0 and 1, not {text}. For 20%, give 0.2")


def _add_table(parser: Parser) -> None:
    parser.add_argument("file", help="CSV or TSV (gzipped or not), xlsx or Parquet")
    add = parser.add_argument_group("outcome").add_argument
    add("--outcome", metavar="COL", help="a continuous, binary or multiclass outcome")
    add("--outcome-type", choices=("continuous", "categorical"), help="in place of the inferred type")
    add("--time", metavar="COL", help="the time to an event or to censoring")
    add("--event", metavar="COL", help="whether the event was seen, or its cause")
    add(
        "--censored",
        **_several("LABEL"),
        help="the label of a censored row, if not 0, no or false",
    )
    add("--cause", metavar="LABEL", help="the cause of interest; the others compete with it")
    add("--outcomes", metavar="FILE", help="a second table that holds the outcome")
    add("--id", **_several("COL"), help="the identifier to join on; two names if the files differ")
    add = parser.add_argument_group("columns and rows").add_argument
    add("--drop", **_several("COL"), help="columns to leave out; * and ? match any letters")
    add("--adjust", **_several("COL"), help="columns to condition on and never test")
    add("--categorical", **_several("COL"), help="columns whose numbers are labels")
    add("--continuous", **_several("COL"), help="columns to take as numbers")
    add("--groups", choices=("auto",), help="test near-duplicate columns together")
    add("--group", **_several("COL", "append"), help="columns to test together; repeat for each group")
    add("--top-variance", type=int, metavar="K", help="keep the K numeric columns of highest variance")
    add("--where", **_several("COL=VALUE"), help="keep only these rows")
    add = parser.add_argument_group("file format, detected unless given").add_argument
    add("--transpose", action="store_true", help="the file has a row for each feature")
    add("--sheet", help="a workbook's sheet, by name or by number from 1")
    add("--header", type=int, metavar="ROW", help="the row of names, from 1; 0 if there is none")
    add("--delimiter", metavar="CHAR", help="one character, tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", help="such as cp1250 or shift_jis")
    add("--missing", **_several("WORD"), help="more words that mean a missing value")


def _add_method(parser: Parser) -> None:
    add = parser.add_argument_group("method").add_argument
    add("--fdr", type=_rate, default=0.2, help="the target false discovery rate (0.2)")
    add("--offset", type=int, choices=(0, 1), default=1, help="1: knockoff+ (default); 0: modified FDR only")
    add("--seed", type=int, default=0, help="fixes everything that is random (0)")
    add("--model", choices=("sparse", "mlp", "deepsurv", "deephit"), default="sparse", help="(sparse)")
    add("--statistic", choices=("cpf", "lcd", "lsm"), default="cpf", help="the CPF (default), or the lasso's")
    add("--knockoffs", choices=SAMPLERS, default="auto", metavar="NAME", help=f"{', '.join(SAMPLERS)} (auto)")
    add("--draws", type=int, default=1, metavar="M", help="draws of knockoffs to combine (1)")
    add("--times", type=float, nargs="+", metavar="T", help="where survival is read (the quintiles)")
    add("--device", help="cpu or cuda (cuda where there is one)")


def _add_output(parser: Parser, default: str) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="DIR", help=f"the folder to write ({default})")
    add("--overwrite", action="store_true", help="replace an earlier result in that folder")


def build() -> tuple[Parser, dict[str, Parser]]:
    """The parser, and that of each command."""
    parser = Parser(prog="cpf", description="Select the variables that matter, with the FDR controlled.")
    parser.add_argument("--version", action="version", version=f"cpf_torch {__version__}")
    choice = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    purposes = {
        "select": "select features from a table",
        "calibrate": "plant known effects on a table's columns, and measure the FDR and power",
        "refilter": "filter a saved result at another target, without refitting",
        "demo": "simulate a small survival study and analyse it",
    }
    commands = {name: choice.add_parser(name, help=text, description=text) for name, text in purposes.items()}
    for name in ("select", "calibrate"):
        _add_table(commands[name])
        _add_method(commands[name])
    for name in ("select", "demo"):
        _add_output(commands[name], "cpf_results, or the next free cpf_results_N")
    add = commands["calibrate"].add_argument_group("calibration").add_argument
    add("--replicates", type=int, default=20, help="outcomes to simulate (20)")
    add("--effects", type=int, help="true features in each, half linear and half quadratic (10)")
    add("--strength", type=float, default=1.0, help="each effect's standard deviation, in units of noise (1)")
    _add_output(commands["calibrate"], "none; it gets calibration.csv")
    add = commands["refilter"].add_argument
    add("folder", help="the folder of a saved result")
    add("--fdr", type=_rate, required=True, help="the new target")
    add("--offset", type=int, choices=(0, 1), help="by default the saved one")
    _add_output(commands["refilter"], "none")
    return parser, commands


def parse(words: list[str]) -> argparse.Namespace:
    parser, commands = build()
    options, unknown = parser.parse_known_args(words)
    if unknown:
        command = commands[options.command]
        close = difflib.get_close_matches(unknown[0].partition("=")[0], command._option_string_actions, 1)
        command.error(f"there is no argument {unknown[0]}." + (f" Did you mean {close[0]}?" if close else ""))
    return options
