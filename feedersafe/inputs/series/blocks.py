"""A sheet's data as columns of cells, a block of rows at a time, so that memory stays small."""

from collections.abc import Iterator, Sequence
from itertools import islice, zip_longest
from typing import NamedTuple

import numpy as np

from feedersafe.arrays import Ints
from feedersafe.inputs.header import is_remark
from feedersafe.inputs.series.layout import Layout
from feedersafe.inputs.sheets import Sheet, TextSheet

_BLOCK_CELLS = 16_384


class Block(NamedTuple):
    lines: Ints
    columns: Sequence[Sequence[str]]
    overfull: list[int]
    """Rows that hold something beyond the table's last column."""


def blocks(layout: Layout, part: Sheet | None = None) -> Iterator[Block]:
    """Of the layout's sheet, or of a later `part` of the same file."""
    sheet = part or layout.sheet
    # A quoted cell may span lines. Without times, only the rows show what is an empty line.
    if not isinstance(sheet, TextSheet) or not layout.time or '"' in sheet.text:
        yield from _row_by_row(sheet, layout)
        return
    for piece in sheet.parts():
        if piece.first_line >= layout.first_line and (block := _all_at_once(piece, layout.width)):
            yield block
        else:
            yield from _row_by_row(piece, layout)


def _all_at_once(part: TextSheet, width: int) -> Block | None:
    """One split for the whole part, which is sound if every line has `width` cells."""
    if part.separator == " ":
        return None
    rows = part.text.count("\n")
    cells = part.text.replace("\n", f"{part.separator}\n{part.separator}").split(part.separator)
    if cells.pop() or cells[width :: width + 1] != ["\n"] * rows:
        return None
    columns = [cells[index :: width + 1] for index in range(width)]
    return Block(part.first_line + np.arange(rows), columns, [])


def _row_by_row(sheet: Sheet, layout: Layout) -> Iterator[Block]:
    rows, width = sheet.rows(), layout.width
    while block := list(islice(rows, _BLOCK_CELLS // width + 1)):
        if block[0][0] < layout.first_line or not layout.time:
            block = [row for row in block if row[0] >= layout.first_line and not is_remark(row[1])]
        if not block:
            continue
        lines, cells = zip(*block, strict=True)
        overfull = []
        if max(map(len, cells)) > width:
            overfull = [n for n, row in enumerate(cells) if "".join(row[width:]).strip()]
        columns = list(islice(zip_longest(*cells, fillvalue=""), width))
        columns += [("",) * len(lines)] * (width - len(columns))
        yield Block(np.array(lines), columns, overfull)
