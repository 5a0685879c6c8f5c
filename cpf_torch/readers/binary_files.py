"""Parquet and AnnData files."""

import io
import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from cpf_torch._utils.spelling import format_option
from cpf_torch.cells import is_numeric, tidy
from cpf_torch.cells.column import EXACT_INTEGERS
from cpf_torch.errors import InputError, require
from cpf_torch.readers.declared_missing import DeclaredMissing
from cpf_torch.readers.grids import refuse_too_wide
from cpf_torch.readers.options import FileFormat, Intent
from cpf_torch.readers.table import FileTable
from cpf_torch.tables.limits import check_columns, check_memory
from cpf_torch.tables.matrices import split_anndata


def read_parquet(data: bytes, intent: Intent | None) -> pd.DataFrame:
    """The table, with any row labels as its first columns. With `intent`, its columns are the features."""
    import pyarrow
    from pyarrow.parquet import ParquetFile

    try:
        file = ParquetFile(io.BytesIO(data))
        rows, columns = file.metadata.num_rows, file.metadata.num_columns
        check_columns(columns)
        if intent is not None:
            _refuse_too_wide(file.metadata, intent)
        size = f"a table of {rows:,} by {columns:,}"
        check_memory(24 * rows * columns, size, "Keep fewer rows or columns.")
        frame = _as_frame(file.read())
    except pyarrow.ArrowException as error:
        raise InputError(f"it is a damaged Parquet file ({error})") from None
    is_numbered = frame.index.name is None and is_numeric(frame.index.dtype)
    return frame.reset_index(drop=is_numbered, allow_duplicates=True).rename(columns=tidy)


def _as_frame(table: Any) -> pd.DataFrame:
    """pandas turns whole numbers with a null into floats, so those that would lose digits get a nullable type."""
    import pyarrow
    from pyarrow import compute

    with_nulls = (each for each in table.columns if pyarrow.types.is_integer(each.type) and each.null_count)
    ends = (end or 0 for each in with_nulls for end in compute.min_max(each).as_py().values())
    if all(abs(end) < EXACT_INTEGERS for end in ends):
        return table.to_pandas()
    nullable = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
    return table.to_pandas(types_mapper=nullable.get)


def _refuse_too_wide(metadata: Any, intent: Intent) -> None:
    """The file's own statistics tell which columns vary."""
    most = intent.most_features
    if most is None or metadata.num_columns <= most or not metadata.num_row_groups:
        return
    chunks = map(metadata.row_group(0).column, range(metadata.num_columns))
    ranges = ((chunk.path_in_schema, chunk.statistics) for chunk in chunks)
    varying = [name for name, values in ranges if values is not None and values.min != values.max]
    refuse_too_wide(varying, metadata.num_columns, intent)


def read_anndata(source: Path | IO[bytes], form: FileFormat) -> FileTable:
    """The names of the rows as the frame, `obs` as the annotations, and `X` as the matrix."""
    require("anndata", "anndata", "it is an HDF5 file. Of those, AnnData's .h5ad is read, which")
    import anndata
    import h5py

    with h5py.File(source, "r") as file:
        if not {"obs", "var"} <= file.keys():
            raise InputError("it is an HDF5 file, but not AnnData's .h5ad. Save it as .h5ad, CSV or Parquet")
    if form.transpose:
        raise InputError(
            f"AnnData has a row for each sample, so leave out {format_option('transpose', True)}"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about repeated names, which get a notice here
        matrix, obs, notices = split_anndata(anndata.read_h5ad(source))
    missing = DeclaredMissing(form.missing)
    if DeclaredMissing(form.missing).in_numbers(np.zeros(1)).any():  # a sparse matrix stores no zeros
        matrix = matrix.dense()
    if missing.words:
        matrix = matrix.without(missing.in_numbers)
    is_own_name = obs.index.name and obs.index.name not in [*obs.columns, *matrix.names]
    rows = pd.DataFrame({obs.index.name if is_own_name else "obs_names": obs.index.to_numpy(dtype=object)})
    annotations = missing.blank(obs.reset_index(drop=True))
    notices += missing.notices()
    return FileTable(rows, notices, annotations=annotations, matrix=matrix, found_missing=missing.found())
