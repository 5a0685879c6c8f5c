import gzip

import numpy as np
import pytest

from cpf_torch import InputError, read_table
from cpf_torch.options.tables import TableOptions
from cpf_torch.readers.dataset import load_dataset

NAN = np.nan
HEAD = "##fileformat=VCFv4.2\n##source=x\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\ta\tb\tc\n"


def vcf(*variants):
    lines = [f"1 {place} {name} A C,G . PASS . {calls}\n" for place, (name, calls) in enumerate(variants, 1)]
    return (HEAD + "".join(lines).replace(" ", "\t")).encode()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: data.replace(b"\n", b"\r\n")])
def test_a_vcf_gives_allele_counts_under_the_variants_names(tmp_path, pack):
    variants = {
        "rs1": ("GT 0/0 0|1 1/1", [0, 1, 2]),
        "rs2": ("GT ./. 1/2 0/.", [NAN, 2, NAN]),
        "rs3": ("GT:DP 0/1:20 .:3 1|1", [1, NAN, 2]),
        "rs4": ("GT 1 0/10 0|01", [1, 1, 1]),
        ".": ("DP:DS 3:0.25 4 5:1,0.5", [0.25, NAN, 1.5]),
    }
    (tmp_path / "g.vcf").write_bytes(pack(vcf(*((name, calls) for name, (calls, _) in variants.items()))))
    table = read_table(tmp_path / "g.vcf")
    assert list(table) == ["IID", "rs1", "rs2", "rs3", "rs4", "1:5:A:C,G"]
    assert table.IID.tolist() == ["a", "b", "c"]
    np.testing.assert_array_equal(table.iloc[:, 1:].T, [counts for _, counts in variants.values()])


@pytest.mark.parametrize("calls", ["GT 0/0 0/1", "GT 0/0", "GT 0/0 0/1 x/1", "DP 1 2 3", ""])
def test_a_faulty_line_of_a_vcf_is_named(tmp_path, calls):
    (tmp_path / "g.vcf").write_bytes(vcf(("rs1", "GT 0/0 0/1 1/1"), ("rs2", calls)))
    with pytest.raises(InputError, match="line 5 lacks a genotype"):
        read_table(tmp_path / "g.vcf")


@pytest.fixture
def bed(tmp_path):
    """Two bits a sample, the first sample lowest: 00 is two of the first allele, 10 one, 11 none, 01 a gap."""
    pytest.importorskip("bed_reader")
    (tmp_path / "g.bed").write_bytes(b"\x6c\x1b\x01" + bytes([0b01_11_10_00, 0b00_10_11_11]))
    (tmp_path / "g.bim").write_text("1\trs1\t0\t100\tA\tG\n2\t.\t0\t200\tT\tC\n")
    (tmp_path / "g.fam").write_text("f1 01 0 0 1 2\nf2 02 0 0 2 1\nf3 03 0 0 0 -9\nf4 04 0 0 1 0\n")
    return tmp_path / "g.bed"


def test_a_bed_file_takes_its_names_from_bim_and_fam(bed):
    table = read_table(bed)
    assert list(table) == ["IID", "FID", "sex", "phenotype", "rs1", "2:200:C:T"]
    np.testing.assert_array_equal(table.iloc[:, 4:].T, [[2, 1, 0, NAN], [0, 0, 1, 2]])
    assert table.IID.tolist() == ["01", "02", "03", "04"]
    assert table.sex.fillna("").tolist() == ["male", "female", "", "male"]
    assert table.phenotype.fillna("").tolist() == ["case", "control", "", ""]


def test_a_bed_file_is_analysed_with_its_own_phenotype_or_a_joined_one(bed):
    assert list(load_dataset(bed, TableOptions(outcome="phenotype")).X) == ["rs1", "2:200:C:T"]
    (bed.parent / "y.csv").write_text("IID,height\n04,1.4\n03,1.3\n02,1.2\n01,1.1\n")
    joined = load_dataset(bed, TableOptions(outcome="height", outcomes=bed.parent / "y.csv"))
    assert list(joined.y) == [1.1, 1.2, 1.3, 1.4]


def test_a_bed_file_without_its_companions_or_with_wrong_ones_is_refused(bed):
    bed.with_suffix(".bim").write_text("1\trs1\t0\t100\tA\tG\n")
    with pytest.raises(InputError, match=r"does not match g\.bim"):
        read_table(bed)
    bed.with_suffix(".fam").unlink()
    with pytest.raises(InputError, match=r"g\.fam"):
        read_table(bed)
