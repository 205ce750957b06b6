"""How each engine spells names, labels and numbers, and how it names a result for later use."""

import datetime
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import pandas as pd

from .._inputs.messages import listing

# Each has some results, by the mention of them in later stages.
Stages = Sequence[Mapping[str, str]]
NEEDS_DIALECT = "Name the engine, as in to_sql(dialect='sqlite')."


class Dialect:
    """Standard SQL. Text is compared by its characters, whatever a column's collation."""

    double, binary_collation = "DOUBLE", '"binary"'
    most_results, most_stages = 1900, 200
    name_quote = '"'

    def name(self, name: Hashable) -> str:
        return quoted(str(name), self.name_quote)

    def folded(self, name: str) -> Hashable:
        """Names that are equal here are one column to the engine."""
        return name.encode().lower()

    def number(self, value: float) -> str:
        """With an exponent, since it would else be taken for a decimal of few digits."""
        text = repr(float(value) + 0.0)
        return text if "e" in text else f"{text}e0"

    def text(self, text: str) -> str:
        return quoted(text, "'")

    def binary(self, value: bytes) -> str:
        return f"X'{value.hex()}'"

    def moment(self, moment: datetime.date) -> str:
        is_zoned = getattr(moment, "tzinfo", None) is not None
        kind = "TIMESTAMP" if isinstance(moment, datetime.datetime) else "DATE"
        return f"CAST('{moment}' AS {kind}{'TZ' * is_zoned})"

    def label(self, label: Any) -> str:
        if isinstance(label, bool):
            return str(label).upper()
        if isinstance(label, int | Decimal):
            return str(label)
        if isinstance(label, float):
            return self.number(label)
        if isinstance(label, bytes):
            return self.binary(label)
        if isinstance(label, datetime.date):
            return self.moment(label)
        return self.text(spelling(label))

    def as_number(self, column: str, *, may_be_flag: bool) -> str:
        """NULL for a gap, which NaN is too."""
        return f"NULLIF(CAST({column} AS {self.double}), CAST('NaN' AS {self.double}))"

    def is_no_number(self, column: str) -> str | None:
        """Where the engine would read text as some number. None if it raises an error."""
        return None

    def is_absent(self, name: str, labels: Sequence[Any]) -> str | None:
        """A condition that raises an error for a missing column, if the engine would not."""
        return None

    def as_text(self, column: str) -> str:
        return f"CAST({column} AS TEXT) COLLATE {self.binary_collation}"

    def has_text(self, column: str, labels: Sequence[str]) -> str:
        return among(self.as_text(column), list(map(self.text, labels)))

    def has_bytes(self, column: str, labels: Sequence[bytes]) -> str:
        return among(f"HEX({column})", [f"'{it.hex().upper()}'" for it in labels])

    def has_moment(self, column: str, moments: Sequence[pd.Timestamp]) -> str:
        kind = "TIMESTAMP" if moments[0].tz is None else "TIMESTAMPTZ"
        return among(f"CAST({column} AS {kind})", list(map(self.moment, moments)))

    def times(self, first: str, second: str) -> str:
        return f"{first} * {second}"

    def mention(self, prefix: str, place: int) -> str:
        return f"{prefix}{place}"

    def staged(self, prefix: str, stages: Stages, result: str) -> str:
        """`result`, after the `stages`, as an expression of one row."""
        tables, source = [], ""
        for number, results in enumerate(stages):
            own = ", ".join(f"{text} AS {name}" for name, text in results.items())
            select = f"SELECT *, {own}{source}" if source else f"SELECT {own}"
            # Without an offset, each result would be written out again wherever it is used.
            tables.append(f"{prefix}t{number} AS ({select} LIMIT 1 OFFSET 0)")
            source = f" FROM {prefix}t{number}"
        return f"(WITH {', '.join(tables)} SELECT {result}{source})"


class DuckDB(Dialect):
    def binary(self, value: bytes) -> str:
        return f"UNHEX('{value.hex()}')"


class SQLite(Dialect):
    name_quote = "`"  # in double quotes, a missing column would be read as text

    def moment(self, moment: datetime.date) -> str:
        return f"'{moment}'"

    def as_number(self, column: str, *, may_be_flag: bool) -> str:
        return f"CAST({column} AS DOUBLE)"

    def is_no_number(self, column: str) -> str:
        return f"TYPEOF({column}) IN ('text', 'blob') AND CAST({column} AS DOUBLE) <> {column}"

    def has_moment(self, column: str, moments: Sequence[pd.Timestamp]) -> str:
        return among(f"JULIANDAY({column})", [f"JULIANDAY('{it}')" for it in moments])


class SQLiteAndDuckDB(SQLite):
    name_quote = '"'

    def as_number(self, column: str, *, may_be_flag: bool) -> str:
        return f"NULLIF(CAST({column} AS DOUBLE), 'NaN')"

    def is_absent(self, name: str, labels: Sequence[Any]) -> str:
        """SQLite then gives the name as text, in whichever case it is spelt.

        A faulty JSON path is the one way to raise an error there with a message.
        """
        spellings = dict.fromkeys([name, name.encode().swapcase().decode()])
        if len(spellings) == 1 and name in labels:
            raise ValueError(f"The column {name!r} holds its own name as a label. {NEEDS_DIALECT}")
        column, tests = self.name(name), (self.has_text(self.name(it), [it]) for it in spellings)
        error = f"JSON_EXTRACT('{{}}', 'no such column: ' || CAST({column} AS TEXT)) IS NULL"
        return f"CASE WHEN TYPEOF({column}) = 'text' AND {' AND '.join(tests)} THEN {error} END"

    def binary(self, value: bytes) -> str:
        if not re.fullmatch(rb"[\w .,+-]*", value):
            raise ValueError(f"Engines differ in how they spell {value!r}. {NEEDS_DIALECT}")
        return f"CAST('{value.decode()}' AS BLOB)"

    def has_moment(self, column: str, moments: Sequence[pd.Timestamp]) -> str:
        if moments[0].tz is not None:
            raise ValueError(f"Engines differ in how they read time zones. {NEEDS_DIALECT}")
        # To the nanosecond, as ISO 8601 or with a space, and with any trailing zeros left off.
        text = f"REPLACE(CAST({column} AS TEXT), 'T', ' ')"
        whole = f"{text} || SUBSTR('0000-00-00 00:00:00.000000000', LENGTH({text}) + 1)"
        spelt = [f"'{it:%Y-%m-%d %H:%M:%S.%f}{it.nanosecond:03}'" for it in moments]
        return among(whole, spelt)


class Postgres(Dialect):
    double, binary_collation, most_results = "FLOAT8", '"C"', 1600

    def folded(self, name: str) -> Hashable:
        return name.encode()[:63]

    def number(self, value: float) -> str:
        return f"{float(value) + 0.0!r}::FLOAT8"

    def text(self, text: str) -> str:
        """The same under either setting of standard_conforming_strings."""
        return "E" * ("\\" in text) + quoted(text.replace("\\", "\\\\"), "'")

    def binary(self, value: bytes) -> str:
        return f"DECODE('{value.hex()}', 'hex')"

    def as_number(self, column: str, *, may_be_flag: bool) -> str:
        if may_be_flag:  # a boolean has no cast to a float
            column = f"REPLACE(REPLACE(CAST({column} AS TEXT), 'true', '1'), 'false', '0')"
        return super().as_number(column, may_be_flag=False)

    def has_bytes(self, column: str, labels: Sequence[bytes]) -> str:
        return among(column, list(map(self.binary, labels)))

    def times(self, first: str, second: str) -> str:
        """An underflow is an error here."""
        is_tiny = f"LEAST(ABS({first}), ABS({second})) < 1e-140"
        return f"CASE WHEN {is_tiny} THEN 0 ELSE {first} * {second} END"


class MySQL(Dialect):
    most_stages, name_quote = 60, "`"

    def folded(self, name: str) -> Hashable:
        return name.lower()

    def text(self, text: str) -> str:
        """The same in every SQL mode and character set."""
        return f"_utf8mb4 '{text}'" if is_plain(text) else f"_utf8mb4 X'{text.encode().hex()}'"

    def moment(self, moment: datetime.date) -> str:
        if getattr(moment, "tzinfo", None) is not None:
            raise ValueError(
                f"MySQL keeps no time zone, and the label {moment} has one. Remove it before the "
                "fit, as with .dt.tz_convert(None)."
            )
        return super().moment(moment).replace("TIMESTAMP", "DATETIME(6)")

    def as_number(self, column: str, *, may_be_flag: bool) -> str:
        return f"CAST({column} AS DOUBLE)"

    def is_no_number(self, column: str) -> str:
        return f"{column} = 0e0 AND HEX({column}) <> '0' AND LOCATE('0', {column}) = 0"

    def as_text(self, column: str) -> str:
        return f"CAST(CONVERT({column} USING utf8mb4) AS BINARY)"

    def has_moment(self, column: str, moments: Sequence[pd.Timestamp]) -> str:
        return among(f"CAST({column} AS DATETIME(6))", list(map(self.moment, moments)))

    def staged(self, prefix: str, stages: Stages, result: str) -> str:
        """In MariaDB, no other kind of table can read the outer row."""
        tables = []
        for number, results in enumerate(stages):
            columns = ", ".join(f"{it} DOUBLE PATH '$[{at}]'" for at, it in enumerate(results))
            values = f"JSON_ARRAY({', '.join(results.values())})"
            tables.append(f"JSON_TABLE({values}, '$' COLUMNS ({columns})) AS {prefix}t{number}")
        return f"(SELECT {result} FROM {', '.join(tables)})"


class Spark(Dialect):
    name_quote = "`"

    def name(self, name: Hashable) -> str:
        if "${" in str(name):
            raise ValueError(f"Spark would expand the '${{' in {name!r}. Rename it before the fit.")
        return super().name(name)

    def folded(self, name: str) -> Hashable:
        return name.lower()

    def text(self, text: str) -> str:
        """The same however escapes and variables are configured."""
        return f"'{text}'" if is_plain(text) else f"CAST(X'{text.encode().hex()}' AS STRING)"

    def moment(self, moment: datetime.date) -> str:
        return super().moment(moment).replace("TIMESTAMPTZ", "TIMESTAMP")

    def is_no_number(self, column: str) -> str:
        return f"{column} IS NOT NULL AND CAST({column} AS DOUBLE) IS NULL"

    def has_text(self, column: str, labels: Sequence[str]) -> str:
        own = [f"CAST({self.text(it)} AS BINARY)" for it in labels]
        return among(f"CAST(CAST({column} AS STRING) AS BINARY)", own)

    def has_moment(self, column: str, moments: Sequence[pd.Timestamp]) -> str:
        return among(f"CAST({column} AS TIMESTAMP)", list(map(self.moment, moments)))

    def mention(self, prefix: str, place: int) -> str:
        return f"{prefix}[{place}]"

    def staged(self, prefix: str, stages: Stages, result: str) -> str:
        """Each stage appends to one array. Nested lambdas would take minutes to plan."""
        arrays = (f"WHEN {at} THEN ARRAY({', '.join(it.values())})" for at, it in enumerate(stages))
        step = f"({prefix}, {prefix}t) -> CONCAT({prefix}, CASE {prefix}t {' '.join(arrays)} END)"
        start = f"SEQUENCE(0, {len(stages) - 1}), CAST(ARRAY() AS ARRAY<DOUBLE>)"
        return f"AGGREGATE({start}, {step}, {prefix} -> {result})"


DIALECTS: dict[str | None, Callable[[], Dialect]] = {
    None: SQLiteAndDuckDB,
    "sqlite": SQLite,
    "duckdb": DuckDB,
    "postgres": Postgres,
    "mysql": MySQL,
    "spark": Spark,
}


def check_distinct(dialect: Dialect, names: Sequence[Hashable]) -> None:
    folded = {name: dialect.folded(str(name)) for name in names}
    if alike := [name for name, it in folded.items() if list(folded.values()).count(it) > 1]:
        raise ValueError(
            f"The engine cannot tell the columns {listing(alike)} apart. Rename one and refit."
        )


def among(value: str, literals: Sequence[str]) -> str:
    return f"{value} IN ({', '.join(literals)})" if literals[1:] else f"{value} = {literals[0]}"


def spelling(label: Any) -> str:
    """A label such as an interval or a month can only be stored as text."""
    if isinstance(label, datetime.timedelta | tuple):
        raise ValueError(
            f"The label {label!r}, a {type(label).__name__}, cannot be written as SQL. Convert "
            "such labels to text or numbers before the fit."
        )
    return str(label)


def is_plain(text: str) -> bool:
    return re.fullmatch(r"[\w .,+()<>=/-]+", text, re.ASCII) is not None


def quoted(text: str, quote: str) -> str:
    if "\0" in text:
        raise ValueError(
            f"SQL cannot hold the null character in {text!r}. Rename it before the fit."
        )
    return quote + text.replace(quote, 2 * quote) + quote
