"""DuckDB with its defaults: `duckdb_file QUERY`. Prints the rows as a line of JSON."""

import json
import sys

import duckdb

if __name__ == "__main__":
    duckdb.execute("SET enable_progress_bar = false")
    print(json.dumps(duckdb.execute(sys.argv[1]).fetchall(), default=str))
