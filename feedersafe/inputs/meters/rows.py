"""Gathering a meter file's readings in one pass, in time that grows with its size and no faster.

A long file repeats each time for every meter, and each meter for every time. So each distinct
time and label gets a number and is parsed once. The numbered readings wait in a temporary file
until all the meters and times are known, which keeps memory to the size of the result.
"""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from feedersafe.arrays import FloatRows, Ints
from feedersafe.errors import InputError
from feedersafe.inputs.meters.columns import MeterLayout
from feedersafe.inputs.numerals import parse_number, parse_numbers
from feedersafe.inputs.series.blocks import Block, blocks
from feedersafe.inputs.sheets import Sheet
from feedersafe.inputs.text import quoted

#: Meters times intervals, with an import and an export counted apart. Each takes 8 bytes.
MAX_READINGS = 150_000_000


class Readings(NamedTuple):
    """Some rows of a file."""

    lines: Ints
    labels: NDArray[np.int32]
    times: NDArray[np.int32]
    #: A row for each column of loads. NaN is a missing reading, and infinity is no number.
    values: FloatRows
    #: What is wrong with each row that has an infinity, by its line.
    faults: dict[int, str]


class _Numbers(dict[Any, int]):
    """Numbers its keys in the order in which they first come."""

    def __missing__(self, key: object) -> int:
        self[key] = len(self)
        return self[key]

    def of(self, block: Block, columns: Sequence[int]) -> NDArray[np.int32]:
        if not columns:
            return np.full(len(block.lines), self[()], np.int32)
        cells = [block.columns[index] for index in columns]
        keys = zip(*cells, strict=True) if cells[1:] else cells[0]
        return np.fromiter(map(self.__getitem__, keys), np.int32, len(block.lines))

    def cells(self) -> list[tuple[str, ...]]:
        return [key if isinstance(key, tuple) else (key,) for key in self]


class Gathered:
    def __init__(self, layout: MeterLayout, parts: Iterable[Sheet], store: IO[bytes]) -> None:
        self._layout, self._store, self._blocks = layout, store, 0
        #: The cells of each distinct label and time, by its number.
        self.labels: list[tuple[str, ...]] = []
        self.times: list[tuple[str, ...]] = []
        #: How many rows have each time.
        self.counts = np.zeros(0, np.int64)
        try:
            self._gather(chain.from_iterable(blocks(layout.table, part) for part in parts))
        except OSError as error:
            raise InputError(
                f"{layout.table.sheet.place()}: cannot be read, or copied to a temporary file: "
                f"{error.strerror}; TMPDIR names the folder for that"
            ) from None

    def __len__(self) -> int:
        return self._blocks

    def __iter__(self) -> Iterator[Readings]:
        self._store.seek(0)
        return (pickle.load(self._store) for _ in range(self._blocks))

    def _gather(self, found: Iterable[Block]) -> None:
        table, labels, times = self._layout.table, _Numbers(), _Numbers()
        label_columns, time_columns = self._layout.labels, [column.index for column in table.time]
        for block in found:
            if label_columns or not time_columns:
                numbers = times.of(block, time_columns)
            else:  # A time of day comes again each day, and is then another time.
                numbers = np.arange(len(block.lines), dtype=np.int32) + len(self.times)
                self.times += zip(*(block.columns[n] for n in time_columns), strict=True)
            readings = Readings(
                block.lines, labels.of(block, label_columns), numbers, *self._values(block)
            )
            count = len(times) + len(self.times)
            if len(labels) * count * len(table.values) > MAX_READINGS:
                raise InputError(
                    f"{table.sheet.place(int(block.lines[-1]))}: its meters times its intervals "
                    f"pass the limit of {MAX_READINGS:,}; give fewer meters or a shorter time"
                )
            if count > len(self.counts):
                self.counts = np.pad(self.counts, (0, count))
            np.add.at(self.counts, numbers, 1)
            pickle.dump(readings, self._store, pickle.HIGHEST_PROTOCOL)
            self._blocks += 1
        self.labels, self.times = labels.cells(), self.times or times.cells()
        self.counts = self.counts[: len(self.times)]

    def _values(self, block: Block) -> tuple[FloatRows, dict[int, str]]:
        table, faults = self._layout.table, {}
        cells = list(chain.from_iterable(block.columns[column.index] for column in table.values))
        values = parse_numbers(cells, table.decimal_mark).reshape(len(table.values), -1)
        for row in np.flatnonzero(np.isinf(values).any(axis=0)).tolist():
            column = table.values[int(np.isinf(values[:, row]).argmax())]
            cause = "is too large"
            try:
                parse_number(block.columns[column.index][row].strip(), table.decimal_mark)
            except ValueError as error:
                cause = str(error)
            faults[int(block.lines[row])] = f"column {quoted(column.name)}: {cause}"
        for row in block.overfull:
            values[:, row] = np.inf
            faults[int(block.lines[row])] = (
                f"the row has more cells than the table's {table.width} columns"
            )
        return values, faults
