"""A file's format, which its first bytes tell better than its name."""

import re
from typing import Literal

from dcf.core.errors import InputError

Format = Literal[
    "text", "json", "parquet", "arrow", "xlsx", "stata", "sav", "por", "sas7bdat", "xport", "r"
]

HEAD_BYTES = 512
READABLE = "CSV, Parquet, Arrow, JSON Lines, xlsx, R, Stata, SPSS and SAS"

_READ: dict[bytes, Format] = {
    rb"PAR1": "parquet",
    rb"ARROW1\0|FEA1.*\0|\xff{4}..\0\0": "arrow",
    rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\0": "stata",
    rb"\$FL[23]": "sav",
    rb".{40}ASCII SPSS PORT FILE|.*SPSSPORT": "por",
    rb"\0{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"RD[XAB][23]\r?\n|[XB]\n(\0\0\0[\x02\x03]|[\x02\x03]\0\0\0)|A\r?\n[23]\r?\n\d{6}\r?\n": "r",
    rb'[\xef\xbb\xbf\xff\xfe\0\s]*(\[[\0\s]*)?\{[\0\s]*"': "json",
}
_EXPORT = "Export the table as CSV or Parquet."
_UNPACK = "Unpack it first."
_DATASET = "In Python, open it with xarray or pandas and pass the result to dcf.run."
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": (
        "an old or password-protected Excel workbook",
        "Save it as .xlsx or CSV.",
    ),
    rb"PARE.*\0": ("an encrypted Parquet file", _EXPORT),
    rb"ORC[\0-\x08\x0a-\x1f].*\0": ("an ORC file", _EXPORT),
    rb"Obj\x01": ("an Avro file", _EXPORT),
    rb"SQLite format 3\0": ("an SQLite database", _EXPORT),
    rb".{8}DUCK.\0": ("a DuckDB database", _EXPORT),
    rb"\0\x01\0\0Standard (Jet|ACE)": ("an Access database", _EXPORT),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB file", _EXPORT),
    rb"\x89HDF": ("an HDF5 or NetCDF file", _DATASET),
    rb"CDF[\x01\x02\x05]": ("a NetCDF file", _DATASET),
    rb"\x80[\x02-\x05]": ("a Python pickle", _DATASET),
    rb"\x93NUMPY": ("a NumPy array", _EXPORT),
    rb"\x0b\x0e\x0a[\x0c\xc1]": ("an R qs file", "Save it with saveRDS."),
    rb"\0{12}\xc2\xea\x81\x63": ("a SAS catalog", "Name the .sas7bdat file."),
    rb"\*\*COMPRESSED\*\*": ("a SAS CPORT file", "Save it as .sas7bdat or with the XPORT engine."),
    rb".{8}ENCRYPTEDSAV": ("a password-protected SPSS file", "Save it without the password."),
    rb"%PDF-": ("a PDF document", _EXPORT),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("an image and not a table", _EXPORT),
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html|table\b)": ("a web page (HTML)", _EXPORT),
    rb"(\xef\xbb\xbf)?\s*<\?xml": ("an XML file", _EXPORT),
    rb"7z\xbc\xaf": ("a 7z archive", _UNPACK),
    rb"Rar!\x1a": ("a RAR archive", _UNPACK),
    rb".{257}ustar[\0 ]": ("a tar archive", _UNPACK),
    rb"\x04\x22\x4d\x18": ("packed with LZ4", _UNPACK),
    rb"\xff\x06\0\0sNaPpY": ("packed with Snappy", _UNPACK),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the file with git lfs pull."),
}
_BY_NAME: dict[str, Format] = {".dta": "stata", ".jsonl": "json", ".ndjson": "json"}


def unread_format(name: str, what: str, fix: str = _EXPORT) -> InputError:
    return InputError(f"{name} is {what}, which dcf does not read. {fix}")


def format_of(head: bytes, name: str) -> Format:
    """`head` is the first HEAD_BYTES of the file. A format that is not read is refused by name."""
    for signature, form in _READ.items():
        if re.match(signature, head, re.DOTALL):
            return form
    for signature, (what, fix) in _NOT_READ.items():
        if re.match(signature, head, re.DOTALL):
            raise unread_format(name, what, fix)
    if name.lower().endswith(".fst"):
        raise unread_format(name, "an R fst file", "Save it with saveRDS.")
    named = (form for suffix, form in _BY_NAME.items() if name.lower().endswith(suffix))
    return next(named, "text") if head else "text"
