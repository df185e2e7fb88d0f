"""Reads a correlation matrix from a table."""

import math

from streamrisk.files.cells.conventions import find_decimal
from streamrisk.files.cells.numbers import is_number, parse_number
from streamrisk.files.table import table_grids
from streamrisk.model.errors import InputError, did_you_mean
from streamrisk.model.file_options import FileOptions


def read_correlation(path: str, options: FileOptions) -> dict[str, dict[str, float]]:
    """Reads a matrix with symbols as column headers. One triangle is enough.

    Each row starts with its symbol, which may be left out if the rows are in the same order as the columns.
    """
    grid = table_grids(path, options, "correlation")[0]
    rows = [row for row in grid.rows() if any(row.cells[1:])]
    if len(rows) < 2:
        raise InputError("This is no correlation matrix. Give a header of symbols, and a row for each.", grid.name)
    header, *body = rows
    labelled = not all(is_number(row.cells[0]) and row.cells[0] not in header.cells for row in body)
    cornered = labelled and header.cells[0] not in (row.cells[0] for row in body)
    symbols = [symbol for symbol in header.cells[cornered:] if symbol]
    if len(set(symbols)) < len(symbols) or (not labelled and len(body) != len(symbols)):
        raise InputError("Each symbol needs one column and one row.", grid.place(header.number))
    decimal = find_decimal(grid, options, lambda: ((row.number, cell) for row in body for cell in row.cells[labelled:]))
    matrix: dict[str, dict[str, float]] = {symbol: {} for symbol in symbols}
    for index, (line, cells) in enumerate(body):
        symbol, place = cells[0] if labelled else symbols[index], grid.place(line)
        if symbol not in matrix:
            raise InputError(f'"{symbol}" heads no column.{did_you_mean(symbol, symbols)}', place)
        if any(cells[labelled + len(symbols) :]):
            raise InputError("This row has more cells than there are symbols. Remove the others.", place)
        for other, cell in zip(symbols, cells[labelled:], strict=False):
            number = parse_number(cell, decimal)
            if number is not None and math.isnan(number):
                continue
            number = number and number / (100 if "%" in cell else 1)
            if number is None or abs(number) > 1 + 1e-9 or (other == symbol and abs(number - 1) > 1e-6):
                wanted = "1" if other == symbol else "a number from -1 to 1"
                raise InputError(f'The correlation of {symbol} and {other} is "{cell}", but must be {wanted}.', place)
            if abs(matrix[symbol].get(other, number) - number) > 1e-6:
                message = f"{symbol} and {other} have {number:g} here and {matrix[symbol][other]:g} above."
                raise InputError(f"{message} Make the matrix symmetric.", place)
            matrix[symbol][other] = matrix[other][symbol] = max(-1.0, min(1.0, number))
    return matrix
