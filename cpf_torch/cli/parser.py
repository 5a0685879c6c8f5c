"""The arguments of `cpf`."""

import argparse
import difflib
import re
from typing import Any, NoReturn

from cpf_torch.cli.process import BAD_INPUT
from cpf_torch.report.text import printable
from cpf_torch.version import __version__

SAMPLERS = (
    *("auto", "sequential", "gaussian", "deep", "gan", "vae", "fixed"),
    *("maxent", "mvr", "sdp", "asdp", "equicorrelated"),
)
METHODS = ("knockoffs", "crt")
FORMATS = "CSV or TSV (gzipped or not), xlsx, Parquet, SPSS, Stata, SAS, h5ad or a GEO series matrix"


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        # A missing code may be -999,0 or -9.99e2, which argparse would take for a flag.
        self._negative_number_matcher = re.compile(r"-[\d.]")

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
    # Not required as far as argparse knows, since --time may have taken it: see `_recover_file`.
    parser.add_argument("file", help=FORMATS).required = False
    add = parser.add_argument_group("outcome").add_argument
    add("--outcome", metavar="COL", help="a continuous, binary or multiclass outcome")
    add("--outcome-type", choices=("continuous", "categorical"), help="in place of the inferred type")
    add(
        "--time", nargs="+", metavar="COL", help="the time to an event or censoring; of two, the first filled"
    )
    add("--origin", metavar="COL", help="the starting date, where --time is a date")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="for dates such as 01/02/2020")
    add("--event", metavar="COL", help="whether the event was seen, or its cause")
    add(
        "--censored",
        **_several("LABEL"),
        help="the label of a censored row, if not 0, no or false",
    )
    add("--cause", metavar="LABEL", help="the cause of interest; the others compete with it")
    _add_design(parser)
    add = parser.add_argument_group("columns and rows").add_argument
    add("--drop", **_several("COL"), help="columns to leave out; * and ? match any letters")
    add("--adjust", **_several("COL"), help="columns to condition on and never test")
    add("--categorical", **_several("COL"), help="columns whose numbers are labels")
    add("--continuous", **_several("COL"), help="columns to take as numbers")
    add("--groups", choices=("auto",), help="test near-duplicate columns together")
    add("--group", **_several("COL", "append"), help="columns to test together; repeat for each group")
    add("--top-variance", type=int, metavar="K", help="keep the K numeric columns of highest variance")
    add("--where", **_several("COL=VALUE"), help="keep only these rows; also != < <= > >=, in quotes")
    _add_format(parser, "file format, detected unless given")
    add = parser.add_argument_group("a second file").add_argument
    add("--outcomes", metavar="FILE", help="a second table that holds the outcome")
    add("--id", **_several("COL"), help="the identifier to join on; two names if the files differ")
    add("--id-prefix", action="store_true", help="match samples to patients by the start of the identifier")
    _add_format(parser, "the second file's format", "outcomes-")


def _add_design(parser: Parser) -> None:
    group = parser.add_argument_group("study design")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--cluster",
        metavar="COL",
        help="the patient, family or site of each row (an identifier that repeats)",
    )
    add("--no-cluster", dest="cluster", action="store_const", const=False, help="take rows as independent")
    add = group.add_argument
    add("--entry", metavar="COL", help="when each row comes to be at risk: delayed entry, or its start")
    add("--strata", metavar="COL", help="a baseline hazard for each of its values")
    add("--weights", metavar="COL", help="a weight for each row")


def _add_format(parser: Parser, title: str, prefix: str = "") -> None:
    add = parser.add_argument_group(title).add_argument
    add(f"--{prefix}transpose", action="store_true", help="the file has a column for each sample")
    add(f"--{prefix}sheet", metavar="SHEET", help="a workbook's sheet, by name or by number from 1")
    add(f"--{prefix}header", type=int, metavar="ROW", help="the row of names, from 1; 0 if there is none")
    add(f"--{prefix}delimiter", metavar="CHAR", help="one character, tab or space")
    add(f"--{prefix}decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    add(f"--{prefix}encoding", metavar="NAME", help="such as cp1250 or shift_jis")
    add(f"--{prefix}missing", **_several("WORD"), help="more words or numbers that mean a missing value")


def _add_method(parser: Parser) -> None:
    add = parser.add_argument_group("method").add_argument
    add("--fdr", type=_rate, default=0.2, help="the target false discovery rate (0.2)")
    add("--offset", type=int, choices=(0, 1), default=1, help="1: knockoff+ (default); 0: modified FDR only")
    add(
        "--method", choices=METHODS, default="knockoffs", help="select by knockoffs (default), or by p-values"
    )
    add("--no-p-values", dest="p_values", action="store_false", help="skip the tests of single features")
    add(
        "--alpha", type=_rate, default=0.05, metavar="A", help="the familywise error rate of the tests (0.05)"
    )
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


def _add_prediction(parser: Parser) -> None:
    add = parser.add_argument
    add("folder", help="the folder of a saved result")
    add("file", help=f"the new rows: {FORMATS}")
    add("--times", type=float, nargs="+", metavar="T", help="where survival is read (as in the analysis)")
    add("--strata", metavar="COL", help="each row's stratum (the column of the analysis)")
    add("--id", **_several("COL"), help="columns to copy beside the predictions (the identifiers)")
    _add_format(parser, "file format, detected unless given")
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="PATH", help="a CSV file, or a folder for predictions.csv (standard output)")
    add("--overwrite", action="store_true", help="replace that file")


def build() -> tuple[Parser, dict[str, Parser]]:
    """The parser, and that of each command."""
    parser = Parser(prog="cpf", description="Select the variables that matter, with the FDR controlled.")
    parser.add_argument("--version", action="version", version=f"cpf_torch {__version__}")
    choice = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    purposes = {
        "select": "select features from a table",
        "calibrate": "plant known effects on a table's columns, and measure the FDR and power",
        "refilter": "filter a saved result at another target, without refitting",
        "predict": "predict new rows with a saved result's final model",
        "demo": "simulate a small survival study and analyse it",
        "doctor": "check this installation, and any GPU",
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
    add("--fdr", type=_rate, help="the new target")
    add("--method", choices=METHODS, help="by default the saved one")
    add("--offset", type=int, choices=(0, 1), help="by default the saved one")
    _add_output(commands["refilter"], "none")
    _add_prediction(commands["predict"])
    return parser, commands


def _recover_file(options: argparse.Namespace, command: Parser) -> None:
    """In `--time A FILE`, the last word is the file."""
    if options.file is None and len(options.time or ()) > 1:
        options.file = options.time.pop()
    if options.file is None:
        command.error("the following arguments are required: file")


def parse(words: list[str]) -> argparse.Namespace:
    parser, commands = build()
    options, unknown = parser.parse_known_args(words)
    command = commands[options.command]
    if unknown:
        close = difflib.get_close_matches(unknown[0].partition("=")[0], command._option_string_actions, 1)
        command.error(f"there is no argument {unknown[0]}." + (f" Did you mean {close[0]}?" if close else ""))
    if options.command in ("select", "calibrate"):
        _recover_file(options, command)
    if options.command == "refilter" and options.fdr is None and options.method is None:
        command.error("the following arguments are required: --fdr, --method or both")
    return options
