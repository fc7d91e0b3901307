"""`report.html`: self-contained pages, small enough to store with every run."""
