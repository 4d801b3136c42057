"""Lists and tables of numbers, as people, instruments and spreadsheets save them."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from cil_mmgksof.io.readers.cells import Quantity, split_cells, split_headings

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_COMMENT = re.compile("[#%].*")
# What pandas writes above columns that have no names.
_PANDAS = re.compile(r'(?:"")?([,;\t]) *"?0(?:\.0*(?:[eE]\+?0+)?)?"?(?:\1 *"?\d+"?)*\1?\s*')


class ColumnError(ValueError):
    """The columns of a table are clear, but not which of them is meant."""


@dataclass(frozen=True)
class Table:
    """One reading of a text: the lines above the numbers, the numbers, and their lines' cells."""

    header: list[str]
    numbers: np.ndarray
    records: list[list[str]] = field(default_factory=list)
    headings: list[str] = field(default_factory=list)


def readings(
    text: str, quantity: Quantity, column: str | int | None
) -> Iterator[list[Table | ValueError]]:
    """Yield every sensible reading of a text, or its fault, in groups of falling likelihood.

    A comma may part numbers or be a decimal mark. The values may be the whole table, the one
    column that is named for them or, failing both, the one column of a log that changes.
    """
    lines = _without_index(text.splitlines()) if column is None else text.splitlines()
    # The likelier mark comes first, since the first fault is the one that is reported.
    marks = ",." if re.search(r"\d,\d.*;|^-?\d+,\d+\s*$", text, re.MULTILINE) else ".,"
    sheets = [_Sheet(lines, mark, quantity, column) for mark in marks]
    groups: list[tuple[Callable[[_Sheet], Table | None], ...]]
    if column is None:
        groups = [(_Sheet.named, _Sheet.whole), (_Sheet.unnamed, _Sheet.below_zero)]
    else:
        groups = [(_Sheet.numbered if str(column).isdecimal() else _Sheet.named,)]
    for group in groups:
        found: list[Table | ValueError] = []
        for sheet in sheets:
            for find in group:
                try:
                    found += filter(None, [find(sheet)])
                except ValueError as fault:
                    found.append(fault)
        yield found


def skipped(header: list[str]) -> str:
    """Say which line was passed over, since it may be a mistyped value."""
    return f" ({header[-1][:60]!r} was taken for a header)" if header else ""


def _without_index(lines: list[str]) -> list[str]:
    for start, line in enumerate(lines, 1):
        if heading := _PANDAS.fullmatch(line):
            return [""] * start + [row.partition(heading[1])[2] for row in lines[start:]]
    return lines


@dataclass
class _Sheet:
    """The lines of a text, read with one decimal mark."""

    lines: list[str]
    mark: str
    quantity: Quantity
    column: str | int | None

    def __post_init__(self) -> None:
        # "22.5 deg" is one cell. The unit goes into the header, where units are looked for.
        unit = re.compile(rf"(?<=[\d.]) ?({self.quantity.units})\.?(?=$|[\s,;|\"'\]])", re.I)
        bare = [_COMMENT.sub("", line) for line in self.lines]
        self.rows = [split_cells(unit.sub("", line), self.mark) for line in bare]
        self.units = [found[1] for line in bare[::-1] for found in unit.finditer(line)][:1]
        if len([line for line in bare if unit.search(line)]) < 2:
            self.units = []  # One mention is a title's, or a comment's.
        self.filled = [(number, row) for number, row in enumerate(self.rows, 1) if any(row)]

    def named(self) -> Table | None:
        """Return the one column of several whose heading names the quantity, or was asked for."""
        for start, line in enumerate(self.lines, 1):
            names = split_headings(line, self.quantity)
            ranks = [self._rank(name) for name in names]
            if max(ranks) <= 0 or (len(names) < 2 and self.column is None):
                continue
            rows = [(number, row) for number, row in self.filled if number > start]
            if len(rows) < 2 or any(len(row) != len(names) for _, row in rows):
                continue
            first, *rivals = (index for index, rank in enumerate(ranks) if rank == max(ranks))
            if rivals:
                raise ColumnError(
                    f"both {names[first]!r} and {names[rivals[0]]!r} may hold the "
                    f"{self.quantity.name}s; choose the {self.quantity.name} column"
                )
            return self._column(rows, first, [names[first]], names)
        return None

    def whole(self) -> Table | None:
        """Return all the numbers below the header, less a first column that counts the rows."""
        words = [" ".join(row).split() for row in self.rows]
        header, table, _ = self._tabulate(zip(count(1), self.lines, words))
        last = "".join(header[-1:])
        names = split_headings(last, self.quantity)
        ranks = [self.quantity.rank(name) for name in names]
        if self.mark == "," and "," in last and max(ranks[1:], default=0) > 0:
            return None  # "index,angle" shows that the comma parts two columns.
        if table.shape[1] < len(names) == len(self.filled[-1][1]) and max(ranks) > 0:
            return None  # The column that is named for it may be the empty one.
        if table.shape[1] == 2 and len(table) > 2 and _counts_rows(table[:, 0]):
            if len(names) == 2 and ranks[1] < 0:
                raise ColumnError(f"its column {names[1]!r} holds no {self.quantity.name}s")
            table = table[:, 1:]
        return Table([*self.units, *header], table)

    def below_zero(self) -> Table | None:
        """Return a column of decimals without the "0" that pandas puts above it."""
        cells = [" ".join(row) for _, row in self.filled]
        is_headed = cells[:1] == ["0"] and all(re.fullmatch(r"-?\d+\.\d+", c) for c in cells[1:])
        return self._column(self.filled[1:], 0, []) if is_headed and len(cells) > 2 else None

    def unnamed(self) -> Table | None:
        """Return the one column of a log with words in it that is neither constant nor a count."""
        rows, places = self._log()
        if len(rows) < 2 or not 0 < len(places) < len(rows[0][1]):
            return None
        values = {place: self._column(rows, place, []).numbers[:, 0] for place in places}
        places = [place for place in places if np.ptp(values[place])] or places
        if len(places) > 1 and _counts_rows(values[places[0]]):
            places.pop(0)
        if len(places) > 1:
            raise ColumnError(
                f"columns {places[0] + 1} and {places[1] + 1} may both hold the "
                f"{self.quantity.name}s; choose the {self.quantity.name} column"
            )
        names = self._headings_above(rows[0][0])
        label = names[places[0]] if len(names) == len(rows[0][1]) else ""
        rank = self.quantity.rank(label)
        if rank < 0 or (label and rank < max(map(self.quantity.rank, names))):
            raise ColumnError(f"its column {label!r} holds no {self.quantity.name}s")
        return self._column(rows, places[0], [label] * bool(label))

    def numbered(self) -> Table | None:
        """Return the column whose number was asked for."""
        place = int(str(self.column)) - 1
        rows, places = self._log(split=False)
        if place not in places:
            rows, places = self._log()
        if place not in places:
            raise ValueError(f"its column {self.column}, counting from 1, holds no numbers")
        names = self._headings_above(rows[0][0])
        if len(names) == len(rows[0][1]):
            return self._column(rows, place, [names[place]], names)
        # Several headings over one number show that its comma parts two columns.
        parted = len(names) > len(rows[0][1]) == 1 and "," in rows[0][1][0]
        return (
            None if parted and "," in self.lines[rows[0][0] - 2] else self._column(rows, place, [])
        )

    def _headings_above(self, number: int) -> list[str]:
        return split_headings(self.lines[number - 2], self.quantity) if number > 1 else []

    def _log(self, *, split: bool = True) -> tuple[list[tuple[int, list[str]]], list[int]]:
        """Return the last lines that are all alike, and the places of their numbers."""
        rows = [(n, " ".join(row).split() if split else row) for n, row in self.filled]
        kinds = [[isinstance(self._numbers([cell]), list) for cell in row] for _, row in rows]
        start = max((n + 1 for n, kind in enumerate(kinds) if kind != kinds[-1]), default=0)
        return rows[start:], np.flatnonzero(kinds[-1:]).tolist()

    def _rank(self, name: str) -> int:
        if self.column is None:
            return self.quantity.rank(name)
        wanted, name = (str(each).casefold().replace(" ", "") for each in (self.column, name))
        wanted = wanted.replace("[", "(").replace("]", ")")
        return (name == wanted) + (wanted in (name, name.partition("(")[0]))

    def _column(
        self,
        rows: list[tuple[int, list[str]]],
        place: int,
        title: list[str],
        headings: list[str] | None = None,
    ) -> Table:
        header, table, numbers = self._tabulate((n, row[place], [row[place]]) for n, row in rows)
        cells = dict(rows)
        records = [cells[number] for number in numbers]
        return Table([*self.units, *title, *header], table, records, headings or [])

    def _numbers(self, words: list[str]) -> list[float] | str:
        """Return the words as numbers, or else the first that is none."""
        pointed = [word.replace(self.mark, ".") for word in words]
        for word, number in zip(words, pointed, strict=True):
            if not _NUMBER.fullmatch(number):
                return word
        return [float(number) for number in pointed]

    def _tabulate(
        self, lines: Iterable[tuple[int, str, list[str]]]
    ) -> tuple[list[str], np.ndarray, list[int]]:
        """Part lines, each a number, a text and words, into header, values and their lines."""
        header: list[str] = []
        rows: dict[int, list[float]] = {}
        for number, line, words in lines:
            row = self._numbers(words)
            if isinstance(row, list) and row:
                if len(row) != (width := len(next(iter(rows.values()), row))):
                    raise ValueError(f"line {number} has {len(row)} values, not {width}")
                rows[number] = row
            elif not rows and line.strip(" \t,;"):
                header.append(line)
            elif rows and isinstance(row, str):
                raise ValueError(f"line {number} has {row[:40]!r} where a number should be")
        if not rows:
            raise ValueError(f"no line of it holds only numbers{skipped(header)}")
        return header, np.array(list(rows.values())), list(rows)


def _counts_rows(column: np.ndarray) -> bool:
    return set(column - np.arange(len(column))) in ({0}, {1})
