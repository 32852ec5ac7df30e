"""The run folder: Parquet tables, manifests, the lock and the ledger of heavy results."""
