"""The quickest way to an analysis's p-values."""

from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.pipeline.settings import Settings


def crt(X, y, **options):
    """`select(method="crt")`, without what the p-values do not need."""
    return Analysis(X, y, Settings(method="crt", selection_only=True, **options)).run()
