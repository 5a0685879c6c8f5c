"""Which format a file is in, told by its first bytes."""

import io
import re
import zipfile

from cpf_torch.errors import InputError

START_BYTES = 2048  # every signature lies within these
READABLE = "Save it as CSV, TSV, xlsx or Parquet"
_READ = {
    "workbook": rb"PK\x03\x04",
    "parquet": rb"PAR1[\s\S]{0,60}[\x00-\x08\x0e-\x1f]",
    "sav": rb"\$FL[23]@\(#\)",
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
    "h5ad": rb"\x89HDF\r\n\x1a\n",
    "bed": rb"\x6c\x1b[\x00\x01]",
    "vcf": rb"##fileformat=VCF|(##.*\n)*#CHROM\tPOS\tID\tREF\tALT",
}
_IN_R = "In R, load it and save it with write.csv"
_NAMED = {
    rb"\xd0\xcf\x11\xe0": ("an old (.xls) or encrypted Excel file", "Save it as xlsx or CSV"),
    rb"RD[XAB][23]\n": ("an R workspace (.RData)", _IN_R),
    rb"[XB]\n(\x00\x00\x00[\x02\x03]|[\x02\x03]\x00\x00\x00)": ("an R object (.rds)", _IN_R),
    rb"ARROW1\x00|FEA1[\x00-\x08]|\xff{4}[\s\S]{2}\x00\x00": (
        "a Feather or Arrow file",
        "Save it as Parquet",
    ),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB file", "In MATLAB, save it with writetable"),
    rb"\x93NUMPY": ("a NumPy array", "In Python, pass numpy.load's array to cpf_torch.select"),
    rb"\x80[\x02-\x05]": ("a Python pickle", READABLE),
    rb"SQLite format 3\x00": ("an SQLite database", "Export its table as CSV"),
    rb"[\s\S]{8}DUCK[\x00-\x7f]\x00": ("a DuckDB database", "Export its table as CSV or Parquet"),
    rb"\x00\x01\x00\x00Standard (Jet|ACE) DB": ("an Access database", "Export its table as CSV"),
    rb"\x6c\x1b[\x02-\x11]": ("a PLINK .pgen file", "Convert it with plink2 --make-bed"),
    rb"BCF\x02": ("a BCF file of variants", "Convert it with plink2 --bcf FILE --make-bed"),
    rb"BAM\x01|CRAM[\x01-\x04]": ("a BAM or CRAM file of reads", "Give a table of counts"),
    rb"FCS\d\.\d    ": ("an FCS file of flow cytometry", READABLE),
    rb"\*\*COMPRESSED\*\*": ("a SAS CPORT file", "In SAS, save it as .sas7bdat or .xpt"),
    rb"\x00{12}\xc2\xea\x81\x63": ("a SAS catalog of formats", "Give the .sas7bdat file beside it"),
    rb"[\s\S]{40}ASCII SPSS PORT FILE": ("an SPSS portable file", "Save it as .sav"),
    rb"CDF[\x01\x02\x05]": ("a netCDF file", READABLE),
    rb"Obj\x01": ("an Avro file", READABLE),
    rb"ORC[\x00-\x08\x11]|ORC\n[\x00-\x08]": ("an ORC file", READABLE),
    rb"%PDF-": ("a PDF document", READABLE),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*|\x00{128}DICM": ("an image", READABLE),
    rb"BZh[1-9]1AY&SY": ("a bzip2 archive", "Unpack it"),
    rb"\xfd7zXZ": ("an xz archive", "Unpack it"),
    rb"\x28\xb5\x2f\xfd": ("a Zstandard archive", "Unpack it"),
    rb"\x04\x22\x4d\x18": ("an LZ4 archive", "Unpack it"),
    rb"7z\xbc\xaf": ("a 7-Zip archive", "Unpack it"),
    rb"Rar!\x1a": ("a RAR archive", "Unpack it"),
    rb"[\s\S]{257}ustar[\x00 ][0 ][0\x00]": ("a tar archive", "Unpack it"),
}
_ZIPPED = {
    r"xl/workbook\.bin": ("a binary Excel workbook (.xlsb)", "Save it as xlsx or CSV"),
    r"content\.xml": ("an OpenDocument file (.ods)", "Save it as xlsx or CSV"),
    r"word/.*": ("a Word document", READABLE),
    r"Index/.*\.iwa": ("an Apple Numbers file", "Export it as xlsx or CSV"),
    r".*\.npy": ("a NumPy archive (.npz)", "In Python, pass numpy.load's array to cpf_torch.select"),
    r".*data\.pkl": ("a PyTorch file", "In Python, pass the tensor to cpf_torch.select"),
}


def format_of(start: bytes) -> str:
    """The key of a format that can be read, or else "text".

    Raises:
        InputError: For any other binary format that is known, with its name.
    """
    for name, signature in _READ.items():
        if re.match(signature, start):
            return name
    for signature, (name, advice) in _NAMED.items():
        if re.match(signature, start):
            raise InputError(f"it is {name}. {advice}")
    return "text"


def check_zip(data: bytes) -> None:
    """Name a zip file that is no xlsx workbook. A damaged one is left to the workbook's reader."""
    try:
        members = zipfile.ZipFile(io.BytesIO(data)).namelist()
    except (zipfile.BadZipFile, ValueError):
        return
    for pattern, (name, advice) in _ZIPPED.items():
        if any(re.fullmatch(pattern, member) for member in members):
            raise InputError(f"it is {name}. {advice}")
    if "[Content_Types].xml" not in members:
        raise InputError("it is a zip archive. Unpack it")
