"""The options of `select`, whose docstring explains them, in a class for each step that reads them."""

# ruff: noqa: RUF009

from argparse import Action, ArgumentError, ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from cpf_torch.options import declare
from cpf_torch.options.tables import DataOptions, about_columns

if TYPE_CHECKING:
    import torch

METHODS = ("knockoffs", "crt", "combined")
MODELS = ("sparse", "mlp", "deepsurv", "deephit")
STATISTICS = ("cpf", "lcd", "lsm")
SAMPLERS = (
    *("auto", "sequential", "gaussian", "deep", "gan", "vae", "fixed"),
    *("maxent", "mvr", "sdp", "asdp", "equicorrelated"),
)
MAX_DRAWS = 1000
MAX_FOLDS = 20  # a fold must have rows enough to be ranked


def rate(text: str) -> float:
    try:
        if 0 < (value := float(text)) < 1:
            return value
    except ValueError:
        pass
    raise ArgumentTypeError(f"must lie strictly between 0 and 1, not {text}. For 20%, give 0.2")


class ByColumn(Action):
    """Gathers the words COL=VALUE of a flag, which may be repeated, into a dict."""

    def __call__(self, parser: ArgumentParser, options: Namespace, words: Any, flag: Any = None) -> None:
        values = dict(getattr(options, self.dest) or {})
        for word in words:
            name, sign, value = word.partition("=")
            if not sign:
                raise ArgumentError(self, f"takes {self.metavar}, not {word}. Name the file before this flag")
            if values.setdefault(name, value) != value:
                raise ArgumentError(self, f"gives {name} two values")
        setattr(options, self.dest, values)


about_sizes = partial(declare, heading="effect sizes")


@dataclass(frozen=True, eq=False, kw_only=True)
class RunOptions:
    """What any step may need."""

    seed: int = declare(0, "fixes everything that is random", limits={"least": 0})
    device: "str | torch.device | None" = declare(None, "cpu or cuda (cuda where there is one)")
    progress: bool = declare(True, hydra=None)
    keep: bool = declare(False, hydra=None)

    def seed_for(self, purpose: str, draw: int = 0) -> int:
        """An independent seed for each use, unrelated to data that the user simulated with the same seed."""
        from numpy.random import SeedSequence

        entropy = [int(self.seed), int.from_bytes(purpose.encode()), draw]
        return int(SeedSequence(entropy).generate_state(1)[0])

    def generator(self, purpose: str, draw: int = 0) -> "torch.Generator":
        import torch

        return torch.Generator().manual_seed(self.seed_for(purpose, draw))


@dataclass(frozen=True, eq=False, kw_only=True)
class SamplerOptions(RunOptions):
    knockoffs: Any = declare("auto", ", ".join(SAMPLERS), "NAME", choices=SAMPLERS)
    draws: int = declare(1, "draws of knockoffs to combine", "M", limits={"most": MAX_DRAWS})


@dataclass(frozen=True, eq=False, kw_only=True)
class CovariateOptions(DataOptions, SamplerOptions):
    """How X is made ready for its sampler."""

    adjust: Any = about_columns(
        None, "columns to condition on and never test", "COL", hydra="", action="extend"
    )
    groups: Any = about_columns(None, "test near-duplicate columns together", hydra="", choices=("auto",))
    types: Any = declare(None, hydra=None)
    treatment: Any = about_sizes(None, "a treatment or exposure: always estimated, and never tested", "COL")


@dataclass(frozen=True, eq=False, kw_only=True)
class SizeOptions:
    """How effect sizes are stated. The selection never depends on these."""

    reference: Any = about_sizes(
        None,
        "what a column's other levels are compared with (the first)",
        "COL=LEVEL",
        nargs="+",
        action=ByColumn,
    )
    per: Any = about_sizes(
        None, "the step that a number's size is for (Q1 to Q3)", "COL=STEP", nargs="+", action=ByColumn
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class StatisticOptions(RunOptions):
    model: Any = declare("sparse", "the model behind the CPF", choices=MODELS)
    statistic: Any = declare("cpf", "the CPF, or the lasso's", choices=STATISTICS)
    times: Any = declare(None, "where survival is read (the quintiles)", "T", type=float, nargs="+")
    n: int = declare(100, hydra="cpf", limits={"least": 1})
    J: int | None = declare(None, hydra="cpf", limits={"least": 1})
    delta: float | None = declare(None, hydra="cpf", limits={"positive": True})


@dataclass(frozen=True, eq=False, kw_only=True)
class SelectionOptions(RunOptions):
    """The error rates, and how they are held."""

    fdr: float = declare(0.2, "the target false discovery rate", type=rate)
    offset: int = declare(1, "1: knockoff+; 0: modified FDR only", choices=(0, 1))
    method: str = declare("knockoffs", "select by knockoffs, p-values or both", choices=METHODS)
    p_values: bool = declare(True, "skip the tests of single features")
    alpha: float = declare(
        0.05, "the familywise error rate of the tests", "A", type=rate, limits={"positive": True, "below": 1}
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class AnalysisOptions(CovariateOptions, StatisticOptions, SelectionOptions, SizeOptions):
    """Every option of `select`."""

    check_fit: bool = declare(True)
    cross_validate: int = declare(
        0,
        "folds in which to repeat it all, to measure prediction",
        "K",
        limits={"least": 0, "most": MAX_FOLDS},
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyOptions:
    """What only studies and benchmarks ask of an analysis."""

    baseline: bool = declare(False)  # also report LCD and LCD+ on the same knockoffs
    test_fraction: float = declare(0.0, limits={"most": 0.5})  # rows kept from every fit, to measure it on
    pretraining: Any = declare(None, hydra=None)  # an outcome to fit the network to first
    curves: bool = declare(True, hydra=None)  # the effect curves and the final model
    sizes: bool = declare(True, hydra=None)  # the final model, where there are curves
    selection_only: bool = declare(False, hydra=None)  # nothing that `selected` does not need
