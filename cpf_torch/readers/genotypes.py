"""PLINK and VCF files, as counts of an allele: a row for each sample, and a column for each variant."""

import io
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from cpf_torch._utils.progress import progress_bar
from cpf_torch._utils.spelling import format_option
from cpf_torch.cells import listed
from cpf_torch.errors import InputError, require
from cpf_torch.readers.options import FileFormat
from cpf_torch.readers.table import FileTable
from cpf_torch.tables.limits import MAX_COLUMNS, check_memory
from cpf_torch.tables.matrices import Matrix
from cpf_torch.tables.names import distinct_names

FEWER = "Keep fewer, as with plink2 --indep-pairwise and --extract"
NO_NAME = "."
NO_PHENOTYPE = -9  # PLINK's code. For cases (2) and controls (1), 0 is one too
FIXED_FIELDS = 9  # of a VCF line, before the samples


def read_plink(path: Path, form: FileFormat) -> FileTable:
    """A .bed file, with the .bim and .fam beside it. The family, sex and phenotype are annotations."""
    require("bed_reader", "genotypes", "it is a PLINK .bed file, which")
    from bed_reader import open_bed

    variants, samples = path.with_suffix(".bim"), path.with_suffix(".fam")
    if absent := [each.name for each in (variants, samples) if not each.is_file()]:
        raise InputError(
            f"it is a PLINK .bed file, and its names are in {listed(absent)}, which is not beside it"
        )
    try:
        with open_bed(path, bim_location=variants, fam_location=samples, num_threads=1) as bed:
            _check_size(*bed.shape)
            sites = zip(bed.sid, bed.chromosome, bed.bp_position, bed.allele_2, bed.allele_1, strict=True)
            names = [_variant_name(*map(str, site)) for site in sites]
            counts = bed.read(dtype="float32")
            ids, families, sex, phenotype = bed.iid, bed.fid, bed.sex, bed.pheno
    except InputError:
        raise
    except (ValueError, IndexError, AssertionError) as error:
        raise InputError(
            f"it is damaged, or does not match {variants.name} and {samples.name} ({error})"
        ) from None
    annotations = pd.DataFrame(
        {
            "FID": families.astype(object),
            "sex": pd.Series(sex).map({1: "male", 2: "female"}),
            "phenotype": _phenotype(phenotype),
        }
    )
    table = _table(counts, ids.tolist(), names, form, f"the first allele in {variants.name}")
    table.annotations = annotations
    return table


def _phenotype(cells: np.ndarray) -> pd.Series:
    values = pd.to_numeric(pd.Series(cells), errors="coerce").replace(NO_PHENOTYPE, np.nan)
    if values.dropna().isin([0, 1, 2]).all() and (values == 2).any():
        return values.map({1: "control", 2: "case"})
    return values


def read_vcf(data: bytes, form: FileFormat) -> FileTable:
    """Counts of the alleles other than the reference, from the field GT; or the dosages DS, where that is absent."""
    lines = enumerate(io.BytesIO(data), 1)
    header = next((line for _, line in lines if not line.startswith(b"##")), b"")
    if not header.startswith(b"#CHROM"):
        raise InputError("it is a VCF file without its line of names, which starts with #CHROM")
    samples = header.decode(errors="replace").rstrip("\r\n").split("\t")[FIXED_FIELDS:]
    if not samples:
        raise InputError("it is a VCF file of variants alone, with no sample's genotypes")
    most = data.count(b"\n") + 1
    _check_size(len(samples), most)
    counts, names = np.empty((most, len(samples)), dtype=np.float32), list[str]()
    for number, line in progress_bar("Reading", most, over=lines, unit="variant"):
        if not line.strip():
            continue
        try:
            *fields, keys, calls = line.rstrip(b"\r\n").split(b"\t", FIXED_FIELDS)
            chromosome, position, name, reference, others = (
                each.decode(errors="replace") for each in fields[:5]
            )
            counts[len(names)] = _allele_counts(keys.split(b":"), calls, len(samples))
        except ValueError:
            raise InputError(
                f"line {number:,} lacks a genotype (GT) or a dosage (DS) for some of the {len(samples):,} samples"
            ) from None
        names.append(_variant_name(name, chromosome, position, reference, others))
    if not names:
        raise InputError("it is a VCF file with no variants")
    return _table(counts[: len(names)].T, samples, names, form, "the alleles other than the reference")


def _allele_counts(keys: list[bytes], calls: bytes, samples: int) -> np.ndarray:
    """Of one variant. Raises ValueError if the calls cannot be read."""
    if keys == [b"GT"] and len(calls) == 4 * samples - 1:  # all like 0/1, perhaps: then no cell is split off
        cells = np.frombuffer(calls + b"\t", np.uint8).reshape(samples, 4)
        alleles, is_gap = cells[:, ::2] - ord("0"), cells[:, ::2] == ord(".")
        is_pair = (cells[:, 1] == ord("/")) | (cells[:, 1] == ord("|"))
        if is_pair.all() and (cells[:, 3] == ord("\t")).all() and ((alleles <= 9) | is_gap).all():
            values = np.where(is_gap, np.nan, alleles > 0)
            return values[:, 0] + values[:, 1]
    read, place = (_count, keys.index(b"GT")) if b"GT" in keys else (_dosage, keys.index(b"DS"))
    fields = (call.split(b":", place + 1) for call in calls.split(b"\t"))
    return np.array([read(own[place]) if place < len(own) else np.nan for own in fields]).reshape(samples)


@lru_cache(maxsize=1024)
def _count(genotype: bytes) -> float:
    alleles = genotype.replace(b"|", b"/").lstrip(b"/").split(b"/")
    return np.nan if b"." in alleles else sum(int(allele) > 0 for allele in alleles)


def _dosage(dosages: bytes) -> float:
    return sum(np.nan if each == b"." else float(each) for each in dosages.split(b","))


def _variant_name(name: str, *site: str) -> str:
    return ":".join(site) if name == NO_NAME else name


def _check_size(samples: int, variants: int) -> None:
    if variants > MAX_COLUMNS:
        raise InputError(f"it has {variants:,} variants, and the limit is {MAX_COLUMNS:,}. {FEWER}")
    check_memory(8 * samples * variants, f"a table of {samples:,} by {variants:,}", FEWER)


def _table(
    counts: np.ndarray, samples: list[str], names: list[str], form: FileFormat, counted: str
) -> FileTable:
    distinct, notices = distinct_names(names)
    notices.append(f"{len(names):,} variants of {len(samples):,} samples were read as counts of {counted}.")
    if form.transpose:
        notices.append(
            f"Genotypes always get a row for each sample, so {format_option('transpose', True)} did nothing."
        )
    rows = pd.DataFrame({"IID": np.array(samples, dtype=object)})
    return FileTable(rows, notices, matrix=Matrix(counts, distinct, np.float32))
