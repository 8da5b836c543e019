"""The names of units and of clusters."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dcf.core.labels import listing
from dcf.core.trial import UNASSIGNED
from dcf.ingest.log import Remarks
from dcf.ingest.values.labels import Coding, blank_levels
from dcf.ingest.values.raw import holds_byte
from dcf.ingest.values.text import Values, to_numpy
from dcf.options.table import TableOptions

_TYPED_IDS = {
    r"0|-?[1-9]\d*": pa.int64(),
    r"\d{4}-\d\d-\d\d( 00:00:00(\.0{1,6})?)?": pa.timestamp("us"),
}


def unit_coding(values: Values, remarks: Remarks, what: str = "unit") -> Coding:
    """Ids are labels: only a blank is no unit, and 007 is not 7."""
    present = to_numpy(pc.binary_length(values.text)) > 0
    values = (values if present.all() else values.select(present)).named()
    for pattern, kind in _TYPED_IDS.items():
        if all(
            some.matches(pattern).all() for some in (replace(values, text=values.text[:1]), values)
        ):
            with suppress(pa.ArrowInvalid):  # Too long for int64, or no real date: they stay text.
                return Coding.of(to_numpy(values.text.cast(kind)), present)
    order = to_numpy(pc.sort_indices(values.text))
    ordered = values.text.take(order)
    leads = np.append(True, to_numpy(pc.not_equal(ordered[1:], ordered[:-1])))
    positions = np.full(len(present), UNASSIGNED, np.int32)
    positions[np.flatnonzero(present)[order]] = np.cumsum(leads) - 1
    _warn_of_damaged_ids(values, int(leads.sum()), remarks, what)
    return Coding(to_numpy(ordered.filter(leads)), positions)


def _warn_of_damaged_ids(values: Values, count: int, remarks: Remarks, what: str) -> None:
    holds = f"Column {values.column!r} holds"
    text = pa.chunked_array([values.text])
    if holds_byte(text, "+") and (rounded := values.matches(r"\d[.,]\d+[eE]\+\d+")).any():
        remarks.warn(
            f"{holds} {values.show(rounded)}, which looks like a long id that lost digits; "
            f"different {what}s may have become one."
        )
    digits = values.matches(r"-?\d+")
    if 0.5 <= digits.mean() < 1:
        remarks.warn(f"{holds} {values.show(~digits)}, which was read as the name of a {what}.")
    alike = pc.utf8_lower(values.text)
    if pc.string_is_ascii(alike).false_count:
        alike = pc.utf8_normalize(alike, "NFKC")
    if holds_byte(text, "."):
        alike = pc.replace_substring_regex(alike, r"^(\d+)\.0+$|\.$", r"\1")
    if not alike.equals(values.text) and len(pc.unique(alike)) < count:
        spellings = pd.DataFrame({"id": to_numpy(values.text), "alike": to_numpy(alike)})
        spellings = spellings.drop_duplicates()
        twin = spellings.alike[spellings.alike.duplicated()].iloc[0]
        twins = listing(spellings.id[spellings.alike == twin])
        remarks.warn(f"{holds} {twins}, which were read as different {what}s.")


def cluster_coding(values: Values, options: TableOptions, remarks: Remarks) -> Coding:
    """Clusters are named as units are, but a word such as NA is no cluster."""
    blank = pa.array(blank_levels(values, options))
    return unit_coding(replace(values, text=pc.if_else(blank, "", values.text)), remarks, "cluster")


def joined_ids(columns: Sequence[Values], members: Sequence[np.ndarray]) -> Values:
    """Ids such as FR/DE for the combinations of several columns' values, which `members` index.

    A part that holds the slash is quoted, so that a/b with c is not a with b/c.
    """
    parts = []
    for values, index in zip(columns, members, strict=True):
        text = values.named().text
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
        text = pc.if_else(pc.match_substring_regex(text, '[/"]'), quoted, text)
        parts.append(pc.if_else(pc.equal(text, ""), None, text).take(index))
    return Values(
        ",".join(values.column for values in columns),
        pc.binary_join_element_wise(*parts, "/").fill_null(""),
        lambda i: columns[0].place(int(members[0][i])),
    )
