"""The format of result.json.

A result is written in the lowest version that holds it, so that an older release can open it. Version 1 is a
selection by the knockoff filter. Version 2 is a selection by p-values, which a reader of version 1 would
take for the filter's. Version 3 is the combined list. Version 4 has a treatment, whose sizes an earlier reader
would take for damage. Version 5 has missing codes, units, detection limits or flags, which an earlier reader would
not apply to new rows. Keys that a reader does not know do not raise the version.
"""

import json
import math
import os
from dataclasses import MISSING, Field, fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

from cpf_torch.cells.flags import is_flag
from cpf_torch.errors import InputError
from cpf_torch.results.findings import Findings
from cpf_torch.results.model_checks import check_final_model
from cpf_torch.results.section import Section
from cpf_torch.statistics.filter import check_target

FORMAT_VERSION = 5  # the newest that can be read
VERSIONS = {"knockoffs": 1, "crt": 2, "combined": 3}
WITH_TREATMENT = 4
WITH_READING = 5
# A reader of version 2 knows neither the links of these outcomes, nor what their sizes mean.
KIND_VERSIONS = dict.fromkeys(("counts", "ordinal", "matched", "recurrent"), 3)
# The fields of Findings that are stored under their own names: the short ones first, then all but the settings.
SHORT = ("seed", "versions", "command", "outcome", "fit", "diagnostics", "warnings", "notices", "simulation")
LONG = [each.name for each in fields(Findings) if each.name not in (*SHORT, "settings", "fdr", "offset")]
STORED = (*SHORT, *LONG)
_hints = cache(get_type_hints)


def _needs_reading(findings: Findings) -> bool:
    predictor = findings.final_model and findings.final_model.predictor
    has_flag = any(is_flag(variable.levels) for variable in (predictor.variables if predictor else ()))
    return has_flag or bool(findings.reading and findings.reading.changes_values)


def plain(value: Any) -> Any:
    """`value` in JSON's types, with null for a number that is not finite."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if is_dataclass(value):
        entries = {each: getattr(value, each.name) for each in fields(value)}
        return {each.name: plain(item) for each, item in entries.items() if not _is_optional(each) or item}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)


def to_json(findings: Findings) -> str:
    """Strict JSON in ASCII, so that names come back exactly under any locale."""
    simulation = findings.simulation
    scores = {key: simulation[key] for key in ("power", "fdp", "methods") if key in simulation}
    record: dict[str, Any] = {
        "format_version": max(
            VERSIONS[findings.method] if findings.settings.treatment is None else WITH_TREATMENT,
            KIND_VERSIONS.get(findings.outcome.kind, 1),
            WITH_READING if _needs_reading(findings) else 1,
        ),
        "selected": findings.selected,
        "selected_groups": findings.selected_groups,
        "threshold": findings.threshold,
        "significant": findings.significant,
        "significant_sets": findings.significant_sets,
        "credible_sets": findings.credible_sets,
        **scores,
        "settings": {**findings.settings, "fdr": findings.fdr, "offset": findings.offset},
        **{name: getattr(findings, name) for name in STORED},
    }
    # One line for each key, feature, draw and curve: short to read, and quick to write.
    lines = []
    for key, value in plain(record).items():
        text = json.dumps(value, allow_nan=False)
        if key in ("features", "draws", "importances", "effects") and value:
            text = "[\n    " + ",\n    ".join(map(json.dumps, value)) + "\n  ]"
        elif key == "final_model" and value:
            parts = (f'"{name}": {json.dumps(part)}' for name, part in value.items())
            text = "{\n    " + ",\n    ".join(parts) + "\n  }"
        lines.append(f'  "{key}": {text}')
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _read(value: Any, expected: Any, field: str) -> Any:
    """`value` as the annotated type, or a ValueError that names the field."""
    origin, arguments = get_origin(expected), get_args(expected)
    if origin is UnionType:
        if value is None and type(None) in arguments:
            return None
        for option in arguments:
            try:
                return _read(value, option, field)
            except ValueError:
                continue
    elif origin is list and isinstance(value, list):
        return [_read(item, arguments[0], field) for item in value]
    elif origin is dict and isinstance(value, dict):
        return {key: _read(item, arguments[1], field) for key, item in value.items()}
    elif expected is float and (value is None or type(value) in (int, float)):
        return math.nan if value is None else float(value)
    elif expected is Any or type(value) is expected:
        return value
    elif isinstance(expected, type) and is_dataclass(expected) and isinstance(value, dict):
        if issubclass(expected, Section):
            return expected.of(value)
        return expected(**_read_fields(value, expected, f"{field}."))
    raise ValueError(f"{field} has the wrong type")


def _read_fields(stored: dict[str, Any], kind: type, prefix: str = "") -> dict[str, Any]:
    """The arguments of a dataclass. An earlier release's file lacks the optional ones, and some whole parts."""
    return {
        each.name: _read(stored[each.name], _hints(kind)[each.name], prefix + each.name)
        for each in fields(kind)
        if each.name in stored or not (_is_optional(each) or (kind is Findings and _has_default(each)))
    }


def _has_default(declared: Field) -> bool:
    return declared.default is not MISSING or declared.default_factory is not MISSING


def _is_optional(declared: Field) -> bool:
    return declared.metadata.get("optional", False)


def _check_statistics(findings: Findings) -> None:
    groups = {feature.group for feature in findings.features} - {None}
    if not groups or groups != set(range(len(groups))):
        raise ValueError("the groups of its features are not numbered from 0")
    if findings.method not in tuple(VERSIONS):
        raise ValueError(f"its method is {findings.method!r}")
    lacks_draws = findings.method != "crt" and not findings.draws
    if lacks_draws or any(len(draw) != len(groups) for draw in findings.draws):
        raise ValueError("draws does not hold one W for each tested feature")
    if not all(math.isfinite(W) for draw in findings.draws for W in draw):
        raise ValueError("a W is not a number")
    if [len(side) for side in findings.importances] not in ([], [len(groups)] * 2):
        raise ValueError("importances does not hold two values for each tested feature")


def _check_tests(findings: Findings) -> None:
    tests, groups = findings.tests, range(len(findings.groups))
    if tests is None:
        if findings.method != "knockoffs":
            raise ValueError(f"its method is {findings.method}, but it has no p-values")
        return
    if len(tests.p_values) != len(groups) or len(tests.set_p_values) != len(tests.sets):
        raise ValueError("tests does not hold one p-value for each tested feature and set")
    if tests.rows and (len(tests.rows) != len(groups) or min(tests.rows) < 0):
        raise ValueError("tests does not hold a number of rows for each tested feature")
    if any(p < 0 or p > 1 for p in tests.p_values + tests.set_p_values) or not 0 < tests.alpha < 1:
        raise ValueError("a p-value or alpha is not between 0 and 1")
    if not all(group in groups for named in (tests.significant, *tests.sets) for group in named):
        raise ValueError("tests names a group that was not tested")


def _findings(record: dict[str, Any]) -> Findings:
    settings = _read(record["settings"], dict[str, Any], "settings")
    fdr, offset = settings.pop("fdr"), settings.pop("offset")
    check_target(fdr, offset)
    target = {"settings": settings, "fdr": fdr, "offset": int(offset)}
    findings = Findings(**_read_fields(record | target, Findings))
    _check_statistics(findings)
    _check_tests(findings)
    if findings.inclusion:
        findings.inclusion.check([feature.name for feature in findings.features])
    if findings.final_model:
        names = {*(feature.name for feature in findings.features), *findings.settings.adjust}
        check_final_model(findings.final_model, names, findings.outcome.kind)
    for curve in findings.effects:
        shape = len(curve.predictions), {len(row) for row in curve.predictions}
        if shape != (len(curve.values), {len(curve.times or curve.components)}):
            raise ValueError(f"the effect curve of {curve.feature!r} is incomplete")
    if findings.selected != record["selected"]:
        raise ValueError("selected does not follow from its statistics and its target")
    if any(getattr(findings, key) != record.get(key, []) for key in ("significant", "significant_sets")):
        raise ValueError("significant does not follow from its tests")
    return findings


def from_json(data: bytes, source: object) -> Findings:
    """The findings in the contents of a result.json. `source` is what messages call the file."""
    try:
        record = json.loads(data)
        version = record.get("format_version") if isinstance(record, dict) else None
        if type(version) is not int or version < 1:
            raise ValueError("it has no format_version")
        if version <= FORMAT_VERSION:
            return _findings(record)
    except (ValueError, KeyError, OverflowError, RecursionError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        fault = f"{source} is damaged, or is not a result of cpf_torch: {cause}"
        raise InputError(f"{fault}. Restore it or repeat the run.") from None
    fault = f"{source} has format version {version}, and this cpf_torch reads up to version {FORMAT_VERSION}"
    raise InputError(f"{fault}. Upgrade cpf_torch to open it.")
