"""Puts the parts together: read, search on a thread that a timeout can leave behind, and log."""
