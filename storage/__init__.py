"""Extract readers, the Parquet store, the DuckDB catalog and the campaign journal."""
