"""Columns of cells, read as numbers, measurements, labels or dates."""

from cpf_torch.cells.arrays import as_array, as_series, is_numeric
from cpf_torch.cells.column import Cells, ambiguous_number
from cpf_torch.cells.parsing import parse_labels, parse_numbers, read_numbers
from cpf_torch.cells.text import DASHES, MISSING, label_key, listed, name_words, rows_phrase, tidy

__all__ = [
    "DASHES",
    "MISSING",
    "Cells",
    "ambiguous_number",
    "as_array",
    "as_series",
    "is_numeric",
    "label_key",
    "listed",
    "name_words",
    "parse_labels",
    "parse_numbers",
    "read_numbers",
    "rows_phrase",
    "tidy",
]
