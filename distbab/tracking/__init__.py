"""A run's statistics as a progress line, an MLflow run and a report."""
