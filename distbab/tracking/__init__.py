"""A run's ledger as a progress line, an MLflow run and a report."""
