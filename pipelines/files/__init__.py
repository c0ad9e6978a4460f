"""From CSV, JSON Lines and Parquet files to decoded batches."""
