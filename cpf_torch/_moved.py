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

MOVED = {
    "calibration": "simulation.calibration",
    "checks": "_utils.checks",
    "cli.parser:SAMPLERS": "options.analysis:SAMPLERS",
    "console": "cli.console",
    "data": "tables",
    "data.binary_files": "readers.binary_files",
    "data.columns": "tables.columns",
    "data.conditions": "readers.conditions",
    "data.dataset": "readers.dataset",
    "data.declared_missing": "readers.declared_missing",
    "data.demo": "simulation.demo",
    "data.durations": "readers.durations",
    "data.features": "tables.features",
    "data.formats": "readers.formats",
    "data.frames": "tables.frames",
    "data.geo": "readers.geo",
    "data.grids": "readers.grids",
    "data.identifiers": "readers.identifiers",
    "data.joining": "readers.joining",
    "data.kinds": "tables.kinds",
    "data.large_files": "readers.large_files",
    "data.layout": "readers.layout",
    "data.leakage": "tables.leakage",
    "data.limits": "tables.limits",
    "data.limits:refuse_too_wide": "readers.grids:refuse_too_wide",
    "data.matrices": "tables.matrices",
    "data.names": "tables.names",
    "data.options": "readers.options",
    "data.outcome_checks": "tables.outcome_checks",
    "data.reader": "readers.reader",
    "data.roles": "readers.roles",
    "data.simulate": "simulation.simulate",
    "data.statistical_files": "readers.statistical_files",
    "data.table": "readers.table",
    "data.table:Table": "readers.table:FileTable",
    "data.text_files": "readers.text_files",
    "data.typed_columns": "readers.typed_columns",
    "data.workbooks": "readers.workbooks",
    "devices": "_utils.devices",
    "doctor": "cli.doctor",
    "estimates": "results.estimates",
    "estimates:Baseline": "outcomes.links:Baseline",
    "estimates:EVERY_OUTPUT": "regression.parameters:EVERY_OUTPUT",
    "estimates:Predictor": "results.estimates:PredictionRule",
    "files": "_utils.files",
    "filter": "statistics.filter",
    "final_model.contrasts:Contrasts": "final_model.contrasts:Profiles",
    "final_model.families": "outcomes.baselines",
    "final_model.fitting": "regression.fit",
    "final_model.fitting:FAST_SHRINKING": "regression.newton:FAST_SHRINKING",
    "final_model.fitting:Fit": "regression.fit:RegressionFit",
    "final_model.fitting:MAX_STEPS": "regression.newton:MAX_STEPS",
    "final_model.likelihoods": "regression.likelihood",
    "final_model.prediction:LARGEST_LOG": "outcomes.links:LARGEST_LOG",
    "final_model.quadratic:Evidence": "final_model.quadratic:TermScores",
    "final_model.terms:ProductSearch": "final_model.terms:ProductProposals",
    "final_model.variables:Factor": "regression.parameters:Factor",
    "final_model.variables:MOST_HELPERS": "regression.imputation:MOST_HELPERS",
    "final_model.variables:Table": "final_model.variables:BasisTable",
    "final_model.variables:output_pattern": "regression.parameters:output_pattern",
    "findings": "results.findings",
    "knockoffs.clusters": "knockoffs.near_duplicates",
    "knockoffs.clusters:cluster_features": "knockoffs.near_duplicates:group_near_duplicates",
    "knockoffs.columns": "regression.columns",
    "knockoffs.conditioned:Fit": "knockoffs.conditioned:FitSampler",
    "knockoffs.latent:Unit": "knockoffs.latent:LatentColumn",
    "knockoffs.metropolis.decisions:Table": "knockoffs.metropolis.decisions:Potential",
    "knockoffs.tables:Table": "knockoffs.tables:DenseTable",
    "models.arguments": "models.neural.arguments",
    "models.base": "models.neural.base",
    "models.batches": "models.neural.batches",
    "models.deephit": "models.neural.deephit",
    "models.deepsurv": "models.neural.deepsurv",
    "models.event_network": "models.neural.event_network",
    "models.learners:DEFAULT_SCHEDULE": "models.network_learners:DEFAULT_SCHEDULE",
    "models.learners:NETWORKS": "models.network_learners:NETWORKS",
    "models.learners:NetworkLearner": "models.network_learners:NetworkLearner",
    "models.learners:RoughSparseLearner": "models.sparse.learner:RoughSparseLearner",
    "models.learners:SparseLearner": "models.sparse.learner:SparseLearner",
    "models.learners:named_network": "models.network_learners:named_network",
    "models.learners:own_network": "models.network_learners:own_network",
    "models.mlp": "models.neural.mlp",
    "models.network": "models.neural.network",
    "models.read_ahead": "models.neural.read_ahead",
    "models.replicate": "models.neural.replicate",
    "models.sparse.basis": "regression.bases",
    "models.sparse.basis:SHAPES": "models.sparse.prior:SHAPES",
    "models.sparse.fitting:Likelihood": "models.sparse.fitting:Objective",
    "models.stack": "models.neural.stack",
    "models.stacked_layers": "models.neural.stacked_layers",
    "models.wrapped": "models.neural.wrapped",
    "modes": "_utils.modes",
    "outcomes.survival:LEAST_WINDOW_EVENTS": "outcomes.time_to_event:LEAST_WINDOW_EVENTS",
    "outcomes.survival:MOST_WINDOWS": "outcomes.time_to_event:MOST_WINDOWS",
    "outcomes.survival:evaluation_times": "outcomes.time_to_event:evaluation_times",
    "outcomes.survival:summed_information": "outcomes.time_to_event:summed_information",
    "pipeline.design": "knockoffs.blinding",
    "pipeline.design:Design": "knockoffs.blinding:Blinded",
    "pipeline.design:build_design": "knockoffs.blinding:blind",
    "pipeline.design:real_design": "knockoffs.blinding:without_knockoffs",
    "pipeline.negative_controls": "pipeline.sampling",
    "pipeline.settings:MAX_DRAWS": "options.analysis:MAX_DRAWS",
    "pipeline.start_stop": "outcomes.start_stop",
    "pipeline.study_design": "pipeline.conditioning",
    "process": "cli.process",
    "progress": "_utils.progress",
    "report.answer:RUNNERS_UP": "report.candidates:RUNNERS_UP",
    "report.answer:SHARED_BY_GROUP": "report.candidates:SHARED_BY_GROUP",
    "report.model_checks": "results.model_checks",
    "report.record": "results.record",
    "report.retarget": "results.retarget",
    "report.storage": "storage",
    "report.text": "_utils.text",
    "scoring": "results.scoring",
    "significance.clustering": "significance.clustered_rows",
    "significance.hierarchy:cluster_trees": "significance.hierarchy:correlation_trees",
    "significance.inputs:CLEAR_CORRELATION": "regression.imputation:CLEAR_CORRELATION",
    "significance.inputs:LEAST_EIGENVALUE": "regression.imputation:LEAST_EIGENVALUE",
    "significance.inputs:PREDICTORS": "regression.imputation:PREDICTORS",
    "significance.hierarchy:LENT_SHARE": "significance.hierarchy:SETS_SHARE",
    "spelling": "_utils.spelling",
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
