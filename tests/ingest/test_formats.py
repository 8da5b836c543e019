"""Every way to save the same table gives the same trial."""

import bz2
import gzip
import lzma
import os
import shutil
import zipfile
from decimal import Decimal

import fsspec
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.ingest.tables import (
    CLEAN,
    EXPECTED,
    HEADER,
    assert_says,
    assert_trial,
    clean_frame,
    frame,
    read,
    refusal,
    table_fingerprint,
)

pytestmark = pytest.mark.quick

BODY = CLEAN.splitlines()[1:]
TEXTS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accent": CLEAN.replace("ë", "e\u0308", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "dos end mark": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": 'Outcome by unit; time, "draft"\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\nAl", "\n\n,,,\n  \n,\nAl") + "\n\n",
    "padding": CLEAN.replace(",", " , "),
    "header case": CLEAN.replace(HEADER, " Unit,TIME ,Treatment,outcome"),
    "commented header": "# " + CLEAN,
    "index column": "\n".join([f",{HEADER}", *(f"{i},{row}" for i, row in enumerate(BODY))]),
    "r row names": "\n".join([HEADER, *(f'"{i + 1}",{row}' for i, row in enumerate(BODY))]),
    "rows end in a separator": "\n".join([HEADER, *(row + "," for row in BODY)]),
    "quoted": "\n".join([f'{HEADER},"a\nnote"', *(row + ',"a,""b""\nc"' for row in BODY)]),
    "inches": "\n".join([f"{HEADER},size", *(row + ',5"' for row in BODY)]),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
}
WRITERS = {
    "log.parquet": lambda table, path: table.to_parquet(path),
    "indexed.parquet": lambda table, path: table.set_index(["unit", "time"]).to_parquet(path),
    "hive": lambda table, path: table.to_parquet(path, partition_cols=["unit", "time"]),
    "log.csv.zip": lambda table, path: table.to_csv(path),
    "log.jsonl": lambda table, path: table.to_json(path, orient="records", lines=True),
    "log.json": lambda table, path: table.to_json(path, orient="records", indent=2),
    "log.xlsx": lambda table, path: table.to_excel(path, startrow=2, startcol=1),
    "log.dta": lambda table, path: table.to_stata(path, version=118),
    "old.dta": lambda table, path: table.astype({"unit": "category"}).to_stata(path),
}
FRAMES = {
    "plain": lambda table: table,
    "nullable": lambda table: table.convert_dtypes(),
    "arrow": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda table: table.astype("category"),
    "objects": lambda table: table.astype(object),
    "mixed objects": lambda table: table.assign(time=[10, "9", 9.0, "10", 10]),
    "unused category": lambda t: t.assign(unit=pd.Categorical(t.unit, ["Zoë", "X", "Bo", "Al"])),
    "indexed": lambda table: table.set_index(["unit", "time"]),
    "float32": lambda table: table.astype({"outcome": "float32", "time": "float32"}),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_files(form, save):
    assert_trial(read(save(TEXTS[form])), **EXPECTED)


@pytest.mark.parametrize("name", WRITERS)
def test_other_files(name, tmp_path):
    WRITERS[name](clean_frame(), tmp_path / name)
    assert_trial(read(tmp_path / name), **EXPECTED)


@pytest.mark.parametrize("form", FRAMES)
def test_pandas_frames(form):
    assert_trial(read(FRAMES[form](clean_frame())), **EXPECTED)


@pytest.mark.parametrize("index", [None, "time"])
def test_dask_frames(index):
    import dask.dataframe as dd

    table = clean_frame().set_index(index) if index else clean_frame()
    assert_trial(read(dd.from_pandas(table, npartitions=2)), **EXPECTED)
    fingerprints = [table_fingerprint(dd.from_pandas(table, npartitions=n)) for n in (1, 2)]
    assert fingerprints[0] == fingerprints[1]


def test_a_folder_of_mixed_files_a_glob_and_an_archive(save, tmp_path):
    folder = save("\n".join([HEADER, *BODY[2:]]), "logs/b/2.csv").parents[1]
    clean_frame()[:2].iloc[:, ::-1].to_parquet(folder / "1.parquet")
    for name in ("3.csv", "_SUCCESS", ".4.csv"):
        save("" if name == "3.csv" else "not a table", f"logs/{name}")
    assert_trial(read(folder / "*"), **EXPECTED)
    assert_trial(read(shutil.make_archive(tmp_path / "all", "zip", folder)), **EXPECTED)
    save("About these logs", "logs/README.md")
    trial = read(folder)
    assert_trial(trial, **EXPECTED)
    assert_says(trial["warnings"], "README.md")


def test_a_url():
    fsspec.filesystem("memory").pipe("/ingest/log.csv.gz", TEXTS["gzip"])
    assert_trial(read("memory://ingest"), **EXPECTED)


def test_files_must_agree_on_optional_columns(save):
    save(f"{HEADER}\n1,1,0,5\n", "logs/1.csv")
    folder = save(f"{HEADER},available\n1,2,0,5,0\n", "logs/2.csv").parent
    assert_says(refusal(folder), "1.csv", "2.csv", "'available'")
    assert_trial(read(folder, available=""), treatment=[[0, 0]])


def test_a_named_encoding_and_a_guessed_one(save):
    path = save(f"{HEADER}\nŁódź,1,0,5\n".encode("cp1250"))
    assert_trial(read(path, encoding="cp1250"), units=["Łódź"])
    assert_says(read(path)["warnings"], "Windows-1252", "--encoding")
    assert_says(refusal(path, encoding="utf-8"), "--encoding")


def test_json_keeps_long_ids_and_allows_absent_keys(save):
    lines = [
        '{"unit": 18446744073709551617, "time": 1, "treatment": true}',
        '{"outcome": "2.5", "unit": 18446744073709551616, "time": 1, "treatment": false}',
    ]
    assert_trial(
        read(save("\n".join(lines), "log.jsonl")),
        units=["18446744073709551616", "18446744073709551617"],
        outcome=[[2.5], [np.nan]],
        treatment=[[0], [1]],
    )


def test_stored_numbers_have_no_doubtful_decimal_mark(tmp_path):
    frame(outcome=[1.234, 5.0]).to_excel(tmp_path / "log.xlsx")
    frame(outcome=[1.234, 5.0]).to_json(tmp_path / "log.jsonl", orient="records", lines=True)
    decimals = frame(unit=[Decimal("7.000")] * 2, outcome=[Decimal("1.234"), Decimal("5.000")])
    pq.write_table(pa.Table.from_pandas(decimals), tmp_path / "log.parquet")
    for path in tmp_path.iterdir():
        for options in ({}, {"decimal": "comma"}):
            trial = read(path, **options)
            assert_trial(trial, outcome=[[1.234, 5]])
            assert trial["units"].dtype == np.int64
            assert not trial["warnings"]


def test_sheets(tmp_path):
    path, book = tmp_path / "log.xlsx", openpyxl.Workbook()
    book.active.append(["Notes on the outcome"])
    for title, outcome in (("Wave 1", 5), ("Wave 2", 6)):
        sheet = book.create_sheet(title)
        sheet.append(HEADER.split(","))
        sheet.append([1, 1, 0, outcome])
        book.save(path)
        if outcome == 5:
            assert_trial(read(path), outcome=[[5]])
    assert_says(refusal(path), "'Wave 1', 'Wave 2'", "--sheet")
    assert_says(refusal(path, sheet="wave2"), "Did you mean 'Wave 2'?")
    assert_trial(read(path, sheet="Wave 2"), outcome=[[6]])


def test_stata_value_labels_name_arms_but_not_outcomes(tmp_path):
    labels = {"treatment": {1: "usual", 2: "coached"}, "outcome": {1: "poor", 5: "good"}}
    frame(treatment=[1, 2], outcome=[1, 5]).to_stata(tmp_path / "log.dta", value_labels=labels)
    trial = read(tmp_path / "log.dta")
    assert_trial(trial, arms=["usual", "coached"], treatment=[[0, 1]], outcome=[[1, 5]])


@pytest.mark.parametrize(
    ("content", "phrases"),
    [
        ("", ["empty"]),
        (HEADER, ["empty"]),
        (HEADER + "\n,,,\n", ["empty"]),
        (CLEAN.replace("outcome", "outcomes"), ["'outcome'", "Did you mean 'outcomes'?"]),
        ("Title\n;a;b\n0;1;2\n", ["--unit", "'a', 'b'"]),
        (f"{HEADER},time\n1,1,0,5,2\n", ["2 columns named 'time'"]),
        (CLEAN + "Cy,9,1", ["Row 7 of log.csv", "3 fields"]),
        (f"{HEADER}\n1,1,0,5,5\n2,1,0,6,5\n", ["Row 2 of log.csv", "5 fields"]),
        (f'{HEADER},note\n1,1,0,5,"a\n2,1,0,6,b\n', ["Row 2", "quote"]),
        (f'{HEADER},note\n1,1,0,5,"a\n2,1,0,6,"b\n3,1,0,6,c\n', ["Row 2", "quote"]),
        ("Title\n" + CLEAN + "\nCy,9,1,lots\n", ["'outcome'", "'lots' in row 9 of log.csv"]),
        ('{"unit": 1}\n{"unit": \n', ["Row 2", "JSON"]),
        ('{"unit": "Zoë"}'.encode("cp1252"), ["Zo\\xeb", "--encoding"]),
        (TEXTS["gzip"][:-12], ["Cannot read log.csv"]),
        (CLEAN.replace("Al,9", "Al\0,9"), ["Row 3", "NUL"]),
        (b"PAR1 and no more", ["Cannot read log.csv"]),
        (b"\x89PNG\r\n\x1a\n" + bytes(64), ["not a table"]),
        (b"\xd0\xcf\x11\xe0" + bytes(64), ["xlsx"]),
    ],
)
def test_damaged_files(content, phrases, save):
    assert_says(refusal(save(content)), *phrases)


def test_sources_that_hold_no_table(save, tmp_path):
    assert_says(refusal(tmp_path), "no table files")
    save(CLEAN)
    assert_says(refusal(tmp_path / "logs.csv"), "Did you mean 'log.csv'?")
    assert_says(refusal(tmp_path / "*.tsv"), "no table files")
    assert_says(refusal([1, 2]), "list")
    with zipfile.ZipFile(tmp_path / "book.ods", "w") as archive:
        archive.writestr("content.xml", "<x/>")
    assert_says(refusal(tmp_path / "book.ods"), "an OpenDocument file")
    assert_says(refusal(pa.table({**frame(time=[1]), "outcome": [[1]]}).to_pandas()), "'outcome'")


def test_the_fingerprint_follows_content_only(save):
    path = save(CLEAN, "logs/day=1/a.csv")
    first = table_fingerprint(path.parents[1])
    os.utime(path, (0, 0))
    assert table_fingerprint(path.parents[1]) == first
    assert table_fingerprint(save(CLEAN, "copy/day=1/b.csv").parents[1]) == first
    changed = [
        table_fingerprint(save(CLEAN, "moved/day=2/a.csv").parents[1]),
        table_fingerprint(save(CLEAN.replace("7.5", "7.6"), "copy/day=1/b.csv").parents[1]),
        table_fingerprint(save(CLEAN, "logs/day=1/b.csv").parents[1]),
    ]
    assert len({first, *changed}) == 4


def test_the_fingerprint_of_a_frame():
    table = clean_frame()
    assert table_fingerprint(table) == table_fingerprint(table.set_axis(range(5, 10)))
    swapped = table.rename(columns={"treatment": "outcome", "outcome": "treatment"})
    others = [table, swapped, table.replace(7.5, 7.6), table.assign(tags=[[1]] * 5)]
    assert len(set(map(table_fingerprint, others))) == 4
