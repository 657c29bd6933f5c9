"""Prints the findings that are words and tables. Pictures are left to the HTML report."""

import sys
from collections.abc import Iterable

from rich.cells import cell_len

from offnominal.findings import Finding, Table, Text
from offnominal.offline.report.cells import is_number, printable, spelt


def show(findings: Iterable[Finding]) -> None:
    """Lines are never wrapped or cut, so that they can be searched and pasted."""
    for finding in findings:
        if isinstance(finding, Text):
            lines = ["Warning: " * finding.warning + printable(finding.text)]
        elif isinstance(finding, Table) and len(finding.rows):
            lines = _lines_of(finding)
        else:
            continue
        encoding = sys.stdout.encoding or "utf-8"
        print("\n".join(lines).encode(encoding, "replace").decode(encoding))


def _lines_of(table: Table) -> list[str]:
    columns = []
    for heading, *values in zip(table.header, *table.rows, strict=True):
        cells = [spelt(value).replace("\n", " ") for value in (heading, *values)]
        width, right = max(map(cell_len, cells)), any(map(is_number, values))
        pads = [" " * (width - cell_len(cell)) for cell in cells]
        columns.append([pad + cell if right else cell + pad for cell, pad in zip(cells, pads, strict=True)])
    rows = ["  " + "  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    return [printable(table.title), *rows] if table.title else rows
