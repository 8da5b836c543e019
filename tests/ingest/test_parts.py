"""However a table is cut into parts, the trial, the remarks and any refusal are the same."""

import csv
import io
import re
import shutil
from contextlib import contextmanager

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dcf.core.errors import InputError
from dcf.ingest import gather
from dcf.ingest.values import raw, vocabulary
from tests.ingest.tables import HEADER, assert_says, assert_trial, frame, read, refusal

COLUMNS = ["unit", "time", "treatment", "outcome", "x", "note"]
USUAL = {
    "unit": [[*map(str, range(1, 9))], [*"abcdefgh"]],
    "time": [[*"12345"], [f"0{day}/02/2024" for day in "1234"] + ["13/02/2024"]],
    "treatment": [["0", "1", ""], ["no", "yes"]],
    "outcome": [["1", "2", "NA"], ["1.234", "850"], ["0,5", "1.234", ""], ["0.5", "1,234"]],
    "x": [["1", "2.5"], ["low", "high", ""], ["2024-01-05", "2023-12-31", "NA"]],
    "note": [[""], ["", "two\nlines", '5" disk', "\n1,1,0,1,1,\n2,1,0,1,1,\n3,1,0,1,1,\n"]],
}
ODD = {
    "unit": ["", "007", "Zoë", "A"],
    "time": ["", "02/14/2024", "2.5", "noon"],
    "treatment": ["2", "YES", "maybe"],
    "outcome": ["0,25", "0.25", "oops", "inf", "-nan", "-999", "1,234.5"],
    "x": ["0,25", "7", "Low", "inf", "2024-01-05T10:00Z", "2024-03-01"],
}
OPTIONS = st.fixed_dictionaries(
    {"covariates": st.sampled_from(["x", ""]), "duplicates": st.sampled_from(["last", "first"])},
    optional={
        "duplicates_": st.sampled_from(["error", "mean"]),
        "skip_unlabelled": st.just(True),
        "min_available": st.just(3),
        "time_since_start": st.just(True),
    },
).map(lambda options: {name.rstrip("_"): value for name, value in options.items()})


@st.composite
def tables(draw):
    """Some 30 rows in one style, with up to three values that do not fit it."""
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    styles = {name: USUAL[name][random.integers(len(USUAL[name]))] for name in COLUMNS}
    table = pd.DataFrame({name: random.choice(styles[name], 30) for name in COLUMNS}, dtype=object)
    for name in random.choice([*ODD], random.integers(4)):
        table.loc[random.integers(30), name] = str(random.choice(ODD[name]))
    return table


@contextmanager
def cut_into(size):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {
            "formats.parts.PART_BYTES": 16 * size,
            "formats.parts.PART_ROWS": size,
            "formats.delimited.HEAD_BYTES": 128,
            "formats.delimited.BLOCK_BYTES": 24 * size,
            "formats.piece.BATCH_ROWS": size,
            "bands.TASK_ROWS": size,
            "dictionaries.WAITING_ENTRIES": size,
            "values.vocabulary.MANY_VALUES": 4,
        }.items():
            patch.setattr(f"dcf.ingest.{name}", value)
        yield


def outcome_of(source, options, renamed=lambda text: text):
    try:
        found = read(source, **options)
    except InputError as error:
        return renamed(str(error))
    found["notes"] = [note for note in found["notes"] if "The table is in" not in note]
    # repr makes NaN equal to itself, and tells 1 from "1".
    return {n: renamed(repr(v.tolist() if hasattr(v, "tolist") else v)) for n, v in found.items()}


def as_csv(table, line_end="\n"):
    text = io.StringIO()
    csv.writer(text, lineterminator=line_end).writerows([table.columns, *table.to_numpy()])
    return text.getvalue().encode("cp1252")


@settings(max_examples=40)
@given(table=tables(), options=OPTIONS, size=st.integers(5, 12), data=st.data())
def test_stretches_of_a_text_file(table, options, size, data, save):
    content = as_csv(table, data.draw(st.sampled_from(["\n", "\r\n"])))
    at = content.index(b"\n", data.draw(st.integers(200, len(content) - 1))) + 1
    line = data.draw(st.sampled_from([b"", b"", b"", b"\n", b"1,2\n", b'1,"2\n']))
    path = save(content[:at] + line + content[at:])
    whole = outcome_of(path, options)
    with cut_into(size):
        assert outcome_of(path, options) == whole


@settings(max_examples=30)
@given(table=tables(), options=OPTIONS, cuts=st.sets(st.integers(0, 30), max_size=3))
def test_files_of_a_folder(table, options, cuts, save, tmp_path):
    shutil.rmtree(tmp_path / "logs", ignore_errors=True)
    starts = sorted({0, *cuts})
    for start, stop in zip(starts, [*starts[1:], 30], strict=True):
        save(as_csv(table[start:stop]), f"logs/{start}.csv")

    def renamed(text):
        return re.sub(r"row (\d+) of (\d+)", lambda m: f"row {int(m[1]) + int(m[2])} of log", text)

    whole = outcome_of(save(as_csv(table)), options)
    assert outcome_of(tmp_path / "logs", options, renamed) == whole


@settings(max_examples=15)
@given(table=tables(), options=OPTIONS, size=st.integers(6, 15))
def test_row_groups_and_partitions(table, options, size, tmp_path):
    table.to_parquet(path := tmp_path / "log.parquet", row_group_size=size - 2)
    whole = outcome_of(path, options), outcome_of(table, options)
    assert outcome_of(dd.from_pandas(table, chunksize=size), options) == whole[1]
    with cut_into(size):
        assert (outcome_of(path, options), outcome_of(table, options)) == whole


@pytest.fixture
def spans(monkeypatch):
    """Those of the parts that are read."""
    seen, code_part = [], gather.code_part
    monkeypatch.setattr(
        gather, "code_part", lambda part, *more: seen.append(part.span) or code_part(part, *more)
    )
    return seen


@pytest.mark.parametrize("inner", ["a\nb\nc", "\n" + "9,9,0,9,x\n" * 40], ids=["prose", "rows"])
def test_a_cut_within_quotes_makes_no_rows(inner, save, spans):
    rows = "".join(f'1,{time},0,{time},"{inner}"\n' for time in range(40))
    with cut_into(10):
        trial = read(save(f"{HEADER},note\n{rows}"))
    assert_trial(trial, units=[1], outcome=[[*range(40)]])
    # Quoted text that looks like rows misleads the cut, and the rest is then read in one piece.
    assert sum(span.stop is None for span in spans) == (1 if inner == "a\nb\nc" else 2) < len(spans)


def test_the_earliest_fault_is_heard_with_its_own_row(save, spans):
    rows = [f"1,{time},0,1.234" for time in range(200)]
    rows[20], rows[150], rows[170], rows[190] = "1,20,0,0.5", '1,150,0,"0,5"', "1,2", "1,190,0,x"
    with cut_into(20):
        message = refusal(save("\n".join([HEADER, *rows])))
        assert_says(message, "'0,5' in row 152 of log.csv, but '0.5' in row 22 of log.csv")
        assert len(spans) > 5
        rows[150] = ""
        assert_says(refusal(save("\n".join([HEADER, *rows]))), "Row 172 of log.csv has 2 fields")


def test_row_groups_are_parts(tmp_path, spans):
    frame(time=range(12)).to_parquet(tmp_path / "log.parquet", row_group_size=3)
    with cut_into(5):
        assert_trial(read(tmp_path / "log.parquet"), outcome=[[*range(12)]])
    assert [(span.start, span.stop) for span in spans] == [(0, 2), (2, None)]


@pytest.mark.parametrize("ids", [["7", "007"], ["16", "0x10"], ["0", "-0"], ["1", "+1"]])
def test_ids_that_only_look_like_integers_stay_apart(ids):
    assert_trial(read(frame(unit=ids)), units=sorted(ids))


@pytest.mark.parametrize("twin", ["ANN", "ann.", "\uff41nn"])
def test_ids_that_are_nearly_one_draw_a_warning(twin):
    assert_says(read(frame(unit=["ann", twin]))["warnings"], f"'ann', {twin!r}", "different units")


WORDS = st.text("ab\0é", max_size=20) | st.sampled_from(["a" * 200, "a" * 8, "a" * 8 + "\0"])
VALUES = [WORDS, st.integers(-20, 20), st.integers(-(2**63), 2**63 - 1), st.none() | WORDS]


@settings(max_examples=80)
@given(data=st.data(), columns=st.integers(1, 2), colliding=st.booleans())
def test_codebooks_merge_as_a_dict_would(data, columns, colliding):
    row = st.tuples(*(data.draw(st.sampled_from(VALUES)) for _ in range(columns)))
    pool = st.sampled_from(data.draw(st.lists(row, min_size=1, max_size=12)))
    chunks = data.draw(st.lists(st.lists(pool, min_size=1, max_size=12), min_size=1, max_size=4))
    rows = [row for chunk in chunks for row in chunk]
    kinds = [pa.int64() if isinstance(value, int) else pa.string() for value in rows[0]]
    merged, codes = vocabulary.Codebook(columns), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(vocabulary, "MANY_VALUES", 2)
        patch.setattr(vocabulary, "_GLANCE", 3)
        patch.setattr(raw, "_HASHED_AT_ONCE", 3)
        if colliding:
            patch.setattr(raw, "_MIXER", np.uint64(0))
        for chunk in chunks:
            codebook, by_column = vocabulary.Codebook(columns), zip(*chunk, strict=True)
            own = codebook.encode(
                [*map(lambda v, kind: pa.chunked_array([v], kind), by_column, kinds)]
            )
            codes += merged.absorb([codebook.packed()], [len(codes)])[0][own].tolist()
    distinct = [*dict.fromkeys(rows)]
    assert codes == [*map(distinct.index, rows)]
    assert merged.entries.first_rows.tolist() == [*map(rows.index, distinct)]
    for index, column in enumerate(merged.columns):
        assert column.values.to_pylist() == [*dict.fromkeys(row[index] for row in rows)]
