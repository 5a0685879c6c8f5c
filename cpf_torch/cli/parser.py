"""The arguments of `cpf`."""

import argparse
import difflib
import os
import re
from typing import Any, NoReturn

from cpf_torch._utils.foreign import take_as_numbers
from cpf_torch._utils.text import printable
from cpf_torch.cli.process import BAD_INPUT
from cpf_torch.options import Option, declared
from cpf_torch.options.analysis import METHODS, AnalysisOptions, rate
from cpf_torch.options.tables import FileFormat, TableOptions
from cpf_torch.version import __version__

FORMATS = "CSV or TSV (gzipped or not), xlsx, Parquet, SPSS, Stata, SAS, h5ad or a GEO series matrix"


GIVEN = "flags_given"  # where the namespace notes which flags it has met
# A second --time would turn the first into "whichever is filled", which a repeat seldom means.
NOT_ADDED_UP = ("time",)


class KeepEveryValue(argparse.Action):
    """In place of argparse's own action, which drops all but the last. Lists add up, and a second value is refused."""

    def __call__(
        self, parser: argparse.ArgumentParser, options: argparse.Namespace, value: Any, flag: Any = None
    ) -> None:
        given, earlier = vars(options).setdefault(GIVEN, set()), getattr(options, self.dest, None)
        if self.dest in given and value != earlier:
            if self.nargs != "+" or self.dest in NOT_ADDED_UP:
                first, second = (
                    " ".join(each) if isinstance(each, list) else each for each in (earlier, value)
                )
                parser.error(f"{flag} was given twice, as {first} and as {second}. Give it once.")
            value = [*(earlier or ()), *(each for each in value if each not in (earlier or ()))]
        given.add(self.dest)
        setattr(options, self.dest, value)


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        # A missing code may be -999,0 or -9.99e2, which argparse would take for a flag.
        take_as_numbers(self, re.compile(r"-[\d.]"))
        for name in (None, "store"):
            self.register("action", name, KeepEveryValue)
        self._headings: dict[str, Any] = {}

    def heading(self, title: str) -> Any:
        """The group of flags with this title, which is made at first use."""
        if title not in self._headings:
            self._headings[title] = self.add_argument_group(title)
        return self._headings[title]

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"Error: {printable(message)} (see {self.prog} --help)\n")


def _flag(name: str, option: Option) -> tuple[str, dict[str, Any]]:
    """An option's flag, and what argparse needs to know of it."""
    default, flag = option.default, name.replace("_", "-")
    arguments = {"dest": name, "default": default, "help": option.help}
    if isinstance(default, bool):
        flag = f"no-{flag}" if default else flag
        arguments["action"] = "store_false" if default else "store_true"
    elif default == () or option.flag.get("action") == "extend":
        arguments |= _several()
    elif default is not None:
        arguments |= {"type": type(default), "help": f"{option.help} ({default})"}
    return f"--{flag}", arguments | option.flag


def _several(action: str = "extend") -> dict[str, Any]:
    return {"nargs": "+", "action": action, "default": []}


def _add_options(parser: Parser, options: dict[str, Option]) -> None:
    """A flag for each option that has one, under its heading."""
    for name, option in options.items():
        if option.help is None:
            continue
        group = parser.heading(option.heading)
        if name == "cluster":
            group = group.add_mutually_exclusive_group()
            independent = {"action": "store_const", "const": False, "help": "take rows as independent"}
            group.add_argument("--no-cluster", dest=name, **independent)
        flag, arguments = _flag(name, option)
        group.add_argument(flag, **arguments)


def _add_analysis(parser: Parser) -> None:
    # Not required as far as argparse knows, since a flag may have taken it: see `parse`.
    parser.add_argument("file", help=FORMATS).required = False
    for title in ("outcome", "study design", "columns and rows"):  # these come first in --help
        parser.heading(title)
    _add_options(parser, declared(TableOptions, AnalysisOptions))
    add = parser.heading("columns and rows").add_argument
    add("--group", **_several("append"), metavar="COL", help="columns to test together; repeat for each")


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
    add("--id", **_several(), metavar="COL", help="columns to copy beside the predictions (the identifiers)")
    _add_options(parser, declared(FileFormat))
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="PATH", help="a CSV file, or a folder for predictions.csv (standard output)")
    add("--overwrite", action="store_true", help="replace that file")


def _add_validation(parser: Parser) -> None:
    parser.epilog = (
        "The outcome and the study's design are found as in the analysis, unless a flag names them."
    )
    add = parser.add_argument
    add("folder", help="the folder of a saved result")
    add("file", help=f"the new rows, with their outcome: {FORMATS}")
    add("--times", type=float, nargs="+", metavar="T", help="where the risk is checked (as in the analysis)")
    of_features = ("outcome_type", "top_variance", "drop", "categorical", "continuous")
    _add_options(
        parser, {name: each for name, each in declared(TableOptions).items() if name not in of_features}
    )
    _add_output(parser, "none; it gets validation.html, .csv and .json")


def _add_modifiers(parser: Parser) -> None:
    parser.add_argument("file", help=FORMATS).required = False
    add = parser.heading("treatment").add_argument
    add("--treatment", required=True, metavar="COL", help="two or more arms, or a dose")
    add("--reference", metavar="LEVEL", help="the arm that the others are compared with (the first)")
    shared = {
        name: each for name, each in declared(AnalysisOptions).items() if name in ("fdr", "seed", "adjust")
    }
    _add_options(parser, declared(TableOptions) | shared)
    _add_output(parser, "cpf_modifiers, or the next free cpf_modifiers_N")


def build() -> tuple[Parser, dict[str, Parser]]:
    """The parser, and that of each command."""
    parser = Parser(prog="cpf", description="Select the variables that matter, with the FDR controlled.")
    parser.add_argument("--version", action="version", version=f"cpf_torch {__version__}")
    choice = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    purposes = {
        "select": "select features from a table",
        "calibrate": "simulate outcomes from a table's columns, and measure the FDR and power",
        "refilter": "filter a saved result at another target, without refitting",
        "predict": "predict new rows with a saved result's final model",
        "validate": "measure how well a saved result predicts new rows",
        "modifiers": "select the features that change a treatment's effect",
        "demo": "simulate a small survival study and analyse it",
        "doctor": "check this installation, and any GPU",
    }
    commands = {name: choice.add_parser(name, help=text, description=text) for name, text in purposes.items()}
    for name in ("select", "calibrate"):
        _add_analysis(commands[name])
    for name in ("select", "demo"):
        _add_output(commands[name], "cpf_results, or the next free cpf_results_N")
    add = commands["calibrate"].add_argument_group("calibration").add_argument
    add("--replicates", type=int, default=20, help="outcomes to simulate (20)")
    add("--effects", type=int, help="true features in each (10)")
    add("--strength", type=float, default=1.0, help="a factor on the size of the effects (1)")
    add(
        "--planted",
        action="store_true",
        help="plant lines and parabolas, and do not imitate the real outcome",
    )
    _add_output(commands["calibrate"], "none; it gets calibration.csv")
    add = commands["refilter"].add_argument
    add("folder", help="the folder of a saved result")
    add("--fdr", type=rate, help="the new target")
    add("--method", choices=METHODS, help="by default the saved one")
    add("--offset", type=int, choices=(0, 1), help="by default the saved one")
    _add_output(commands["refilter"], "none")
    _add_prediction(commands["predict"])
    _add_validation(commands["validate"])
    _add_modifiers(commands["modifiers"])
    return parser, commands


def _take_back_file(options: argparse.Namespace) -> str | None:
    """In `--strata A FILE`, the flag has taken the file for a column. It is the word that is most like a file."""
    lists = [names for names in (options.time, options.strata, options.cluster) if isinstance(names, list)]
    candidates = [(names, place) for names in lists for place in range(len(names) - 1, 0, -1)]
    if not candidates:
        return None

    def likeness(candidate: tuple[list[str], int]) -> tuple[bool, bool]:
        word = candidate[0][candidate[1]]
        return os.path.exists(word) and not os.path.isdir(word), "." in word

    names, place = max(candidates, key=likeness)
    return names.pop(place)


def parse(words: list[str]) -> argparse.Namespace:
    parser, commands = build()
    options, unknown = parser.parse_known_args(words)
    vars(options).pop(GIVEN, None)
    command = commands[options.command]
    if unknown:
        close = difflib.get_close_matches(unknown[0].partition("=")[0], command._option_string_actions, 1)
        command.error(f"there is no argument {unknown[0]}." + (f" Did you mean {close[0]}?" if close else ""))
    if options.command in ("select", "calibrate", "validate", "modifiers"):
        options.file = options.file or _take_back_file(options)
        for name in ("strata", "cluster"):
            if isinstance(names := getattr(options, name), list) and len(names) < 2:
                setattr(options, name, names[0] if names else None)
        if options.file is None:
            command.error("the following arguments are required: file")
    if options.command == "refilter" and options.fdr is None and options.method is None:
        command.error("the following arguments are required: --fdr, --method or both")
    return options
