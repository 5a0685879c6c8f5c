"""Where the modules and names of earlier releases are now, so that their imports and pickles keep working.

A key is a module as it was released, or "module:name". Its value is the present home, in the same form.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any


def _each(old: str, new: str, names: str) -> dict[str, str]:
    """The entries of several modules or names that kept the last part of their path."""
    return {old + name: new + name for name in names.split()}


MOVED = {
    "calibration": "simulation.calibration",
    "cells:counted_rows": "cells.text:rows_phrase",
    "cells.text:counted_rows": "cells.text:rows_phrase",
    **_each("", "_utils.", "checks devices files modes progress spelling"),
    "cli.parser:SAMPLERS": "options.analysis:SAMPLERS",
    **_each("", "cli.", "console doctor process"),
    "data": "tables",
    **_each("data.", "readers.", "binary_files conditions dataset declared_missing durations formats geo"),
    **_each("data.", "readers.", "grids identifiers joining large_files layout options reader roles"),
    **_each("data.", "readers.", "statistical_files table text_files typed_columns workbooks"),
    **_each("data.", "tables.", "columns features frames kinds leakage limits matrices names"),
    **_each("data.", "tables.", "outcome_checks"),
    **_each("data.", "simulation.", "demo simulate"),
    "data.limits:refuse_too_wide": "readers.grids:refuse_too_wide",
    "data.reader:BYTES_PER_BYTE": "readers.reader:CAREFUL_BYTES",
    "data.reader:Table": "readers.table:FileTable",
    "data.table:Table": "readers.table:FileTable",
    **_each(
        "pipeline.p_values:", "pipeline.advice:", "FEATURES_PER_DISCOVERY KNOCKOFF_OPTIONS advice_on_method"
    ),
    **_each("knockoffs.missing:", "knockoffs.stand_ins:", "CLEAR_LINK LEAK"),
    **_each("", "results.", "estimates findings scoring"),
    "estimates:Baseline": "outcomes.links:Baseline",
    "estimates:EVERY_OUTPUT": "regression.parameters:EVERY_OUTPUT",
    "estimates:Predictor": "results.estimates:PredictionRule",
    "filter": "statistics.filter",
    "final_model.contrasts:Contrasts": "final_model.contrasts:Profiles",
    "final_model.families": "outcomes.baselines",
    "final_model.fitting": "regression.fit",
    **_each("final_model.fitting:", "regression.newton:", "FAST_SHRINKING MAX_STEPS"),
    "final_model.fitting:Fit": "regression.fit:RegressionFit",
    "final_model.likelihoods": "regression.likelihood",
    "final_model.prediction:LARGEST_LOG": "outcomes.links:LARGEST_LOG",
    "final_model.quadratic:Evidence": "final_model.quadratic:TermScores",
    "final_model.terms:ProductSearch": "final_model.terms:ProductProposals",
    "final_model.variables:CLEAR_CORRELATION": "regression.imputation:CLEAR_HELPER",
    **_each("final_model.variables:", "regression.parameters:", "Factor output_pattern"),
    "final_model.variables:MOST_HELPERS": "regression.imputation:MOST_HELPERS",
    "final_model.variables:Table": "final_model.variables:BasisTable",
    "knockoffs.clusters": "knockoffs.near_duplicates",
    "knockoffs.clusters:cluster_features": "knockoffs.near_duplicates:group_near_duplicates",
    "knockoffs.columns": "regression.columns",
    "knockoffs.conditioned:Fit": "knockoffs.conditioned:FitSampler",
    "knockoffs.latent:Unit": "knockoffs.latent:LatentColumn",
    "knockoffs.metropolis.decisions:Table": "knockoffs.metropolis.decisions:Potential",
    "knockoffs.partners:NO_VARIANCE_LEFT": "knockoffs.s_matrix:NO_VARIANCE",
    "knockoffs.sequential:CAUTION": "knockoffs.sequential:PENALTY_SHARE",
    "knockoffs.tables:Table": "knockoffs.tables:DenseTable",
    **_each("models.", "models.neural.", "arguments base batches deephit deepsurv event_network mlp"),
    **_each("models.", "models.neural.", "network read_ahead replicate stack stacked_layers wrapped"),
    **_each("models.learners:", "models.network_learners:", "DEFAULT_SCHEDULE NETWORKS NetworkLearner"),
    **_each("models.learners:", "models.network_learners:", "named_network own_network"),
    **_each("models.learners:", "models.sparse.learner:", "RoughSparseLearner SparseLearner"),
    "models.sparse.basis": "regression.bases",
    "models.sparse.basis:SHAPES": "models.sparse.prior:SHAPES",
    "models.sparse.fitting:Likelihood": "models.sparse.fitting:Objective",
    "models.sparse.prior:DOUBT": "models.sparse.prior:FOUND_ODDS",
    **_each("outcomes.survival:", "outcomes.time_to_event:", "LEAST_WINDOW_EVENTS MOST_WINDOWS"),
    **_each("outcomes.survival:", "outcomes.time_to_event:", "evaluation_times summed_information"),
    "pipeline.design": "knockoffs.blinding",
    "pipeline.design:Design": "knockoffs.blinding:Blinded",
    "pipeline.design:build_design": "knockoffs.blinding:blind",
    "pipeline.design:real_design": "knockoffs.blinding:without_knockoffs",
    "pipeline.effects:TIMES": "outcomes.time_to_event:CURVE_TIMES",
    "pipeline.fit_check:BEYOND_DOUBT": "pipeline.fit_check:CLEAR_MARGIN",
    "pipeline.negative_controls": "pipeline.sampling",
    "pipeline.settings:MAX_DRAWS": "options.analysis:MAX_DRAWS",
    "pipeline.start_stop": "outcomes.start_stop",
    "study.job:STUDY_KEYS": "study.cells:STUDY_KEYS",
    "pipeline.study_design": "pipeline.conditioning",
    **_each("report.answer:", "report.candidates:", "RUNNERS_UP SHARED_BY_GROUP"),
    "report.answer:any_beyond_doubt": "report.answer:any_significant",
    "report.answer:doubt_headline": "report.answer:significance_headline",
    "report.answer:doubt_promise": "report.answer:significance_promise",
    **_each("report.", "results.", "model_checks record retarget"),
    "report.storage": "storage",
    "report.text": "_utils.text",
    "significance.clustering": "significance.clustered_rows",
    "significance.hierarchy:LENT_SHARE": "significance.hierarchy:SETS_SHARE",
    "significance.hierarchy:cluster_trees": "significance.hierarchy:correlation_trees",
    **_each("significance.inputs:", "regression.imputation:", "CLEAR_CORRELATION LEAST_EIGENVALUE"),
    **_each("significance.inputs:", "regression.imputation:", "PREDICTORS"),
    "statistics.lasso_solver:Quadratic": "statistics.lasso_solver:Curvature",
    "statistics.protocol:Layout": "knockoffs.blinding:Layout",
}


def _in_package(path: str) -> str:
    return f"cpf_torch.{path}"


def _name_today(released: str) -> tuple[str, str]:
    """A released "module:name" as the module that is now loaded for it, and the name."""
    module, name = released.split(":")
    return _in_package(MOVED.get(module, module)), name


_MODULES = {_in_package(old): _in_package(new) for old, new in MOVED.items() if ":" not in old}
_NAMES = {_name_today(old): _in_package(new) for old, new in MOVED.items() if ":" in old}
_LOST_A_NAME = {module for module, _ in _NAMES}


def find(module: str, name: str) -> Any:
    """What was once the attribute `name` of `module`."""
    if f"{module}.{name}" in _MODULES:
        return import_module(f"{module}.{name}")
    if (module, name) not in _NAMES:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    home, new_name = _NAMES[module, name].split(":")
    return getattr(import_module(home), new_name)


class _ForwardingModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        return find(self.__name__, name)


class _ForwardingLoader(SourceFileLoader):
    """Loads a module that has lost a name. A `__getattr__` in its source would hide typos from mypy."""

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _ForwardingModule(spec.name)


class _AliasLoader(Loader):
    """Makes an old module the very same object as the new one. An old package stays, to hold its aliases."""

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _ForwardingModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        if not hasattr(module, "__path__"):
            sys.modules[module.__name__] = import_module(_MODULES[module.__name__])


class _Finder(MetaPathFinder):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name in _MODULES:
            was_package = any(old.startswith(f"{name}.") for old in _MODULES)
            return ModuleSpec(name, _AliasLoader(), is_package=was_package)
        spec = PathFinder.find_spec(name, path) if name in _LOST_A_NAME else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _ForwardingLoader(name, spec.loader.path)
        return spec


# First in line, since a folder of stale bytecode would otherwise pass for an old package.
sys.meta_path.insert(0, _Finder())
