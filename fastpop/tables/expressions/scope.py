"""What the names in an expression stand for: a table's columns, and values that were worked out earlier."""

from functools import cached_property

from fastpop.tables.expressions.values import Value, as_stored, read_column
from fastpop.tables.table import Table, find_header, require_header


class Scope:
    """Converts each column once, when it is first named."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._converted: dict[str, Value] = {}
        self._defined: dict[str, Value] = {}

    @cached_property
    def names(self) -> list[str]:
        return self.table.headers

    def has(self, name: str) -> bool:
        return find_header(name, self.names) is not None

    def read(self, name: str) -> Value:
        header = require_header(name, self.names, self.table.name)
        if header in self._defined:
            return self._defined[header]
        if header not in self._converted:
            self._converted[header] = read_column(self.table.narrow(header).values)
        return self._converted[header]

    def define(self, name: str, value: Value) -> None:
        """From now on the value stands for a column, in place of any that has this name."""
        self._defined[name] = as_stored(value, len(self.table))
        if name not in self.names:
            self.names.append(name)

    def release(self) -> None:
        """Let go of the converted columns."""
        self._converted.clear()
