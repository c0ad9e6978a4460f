"""From CSV, JSON Lines, Parquet and Avro files to decoded batches."""
