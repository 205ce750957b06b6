"""Database engines that run an expression on a table. Those that are absent skip their tests.

`.ci/with-servers` starts PostgreSQL and MariaDB, and names their sockets. Text columns ignore case,
as many real ones do.
"""

import datetime
import os
import sqlite3
from contextlib import closing
from functools import cache

import duckdb
import pandas as pd
import pytest

# An engine, and the dialect that it is given.
PAIRS = [
    *[(engine, it) for engine in ("sqlite", "duckdb") for it in (None, engine)],
    *[(it, it) for it in ("postgres", "mysql")],
    pytest.param("spark", "spark", marks=pytest.mark.slow),
]
KINDS = (bool, int, float, str, bytes, datetime.datetime, datetime.date)
TYPES = {
    "sqlite": "INTEGER, INTEGER, REAL, TEXT COLLATE NOCASE, BLOB, TEXT, TEXT",
    "duckdb": "BOOLEAN, BIGINT, DOUBLE, TEXT COLLATE NOCASE, BLOB, TIMESTAMP, DATE",
    "postgres": "BOOLEAN, BIGINT, FLOAT8, TEXT, BYTEA, TIMESTAMP, DATE",
    "mysql": "BOOLEAN, BIGINT, DOUBLE, TEXT CHARACTER SET utf8mb4, BLOB, DATETIME(6), DATE",
    "spark": "BOOLEAN, BIGINT, DOUBLE, STRING, BINARY, TIMESTAMP, DATE",
}


def socket_of(variable):
    return os.environ.get(variable) or pytest.skip("needs a server; use .ci/with-servers")


def connect(engine):
    if engine == "postgres":
        host = socket_of("SEMROBUST_POSTGRES")
        return __import__("psycopg").connect(host=host, user="postgres")
    if engine == "mysql":
        socket = socket_of("SEMROBUST_MARIADB")
        return __import__("pymysql").connect(unix_socket=socket, user="root", database="test")
    return sqlite3.connect(":memory:") if engine == "sqlite" else duckdb.connect()


@cache
def spark():
    builder = pytest.importorskip("pyspark.sql").SparkSession.builder.master("local[1]")
    own = {"spark.ui.enabled": "false", "spark.driver.host": "127.0.0.1"}
    return builder.config(map=own | {"spark.driver.bindAddress": "127.0.0.1"}).getOrCreate()


def columns_of(frame):
    """As lists of plain values, with None for a gap."""
    return {
        name: [None if pd.isna(it) else it for it in own.tolist()] for name, own in frame.items()
    }


def run(engine, expression, columns):
    """Its value in each row. `columns` are lists by name, in which None is NULL."""
    columns = {"row number": list(range(len(next(iter(columns.values()))))), **columns}
    quote = "`" if engine in ("mysql", "spark") else '"'
    names = [quote + str(it).replace(quote, 2 * quote) + quote for it in columns]
    kinds = [next((type(it) for it in own if it is not None), float) for own in columns.values()]
    types = [TYPES[engine].split(", ")[KINDS.index(it)] for it in kinds]
    schema = ", ".join(f"{name} {kind}" for name, kind in zip(names, types, strict=True))
    rows = [[stored(engine, it) for it in row] for row in zip(*columns.values(), strict=True)]
    query = f"SELECT {names[0]}, {expression} FROM t"
    if engine == "spark":
        spark().createDataFrame(rows, schema).createOrReplaceTempView("t")
        return [it for _, it in sorted(map(tuple, spark().sql(query).collect()))]
    marks = ", ".join(["%s" if engine in ("postgres", "mysql") else "?"] * len(names))
    with closing(connect(engine)) as connection:
        cursor = connection.cursor()
        cursor.execute(f"CREATE TEMPORARY TABLE t ({schema})")
        if engine == "duckdb":  # which is slow to take rows singly
            lists = list(map(list, zip(*rows, strict=True)))
            cursor.execute(f"INSERT INTO t SELECT {marks.replace('?', 'UNNEST(?)')}", lists)

            restore_nan(cursor, names, lists)
        else:
            cursor.executemany(f"INSERT INTO t VALUES ({marks})", rows)
        cursor.execute(query)
        return [it for _, it in sorted(cursor.fetchall())]


def restore_nan(cursor, names, lists):
    """DuckDB's driver takes a NaN in a list for NULL."""
    for name, own in zip(names, lists, strict=True):
        if places := [at for at, it in enumerate(own) if it != it]:
            cursor.execute(f"UPDATE t SET {name} = 'NaN' WHERE {names[0]} IN {places}")


def stored(engine, value):
    if engine == "sqlite" and isinstance(value, datetime.date):
        return value.isoformat()
    return None if engine == "mysql" and value != value else value
