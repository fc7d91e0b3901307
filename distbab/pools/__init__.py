"""The one way to work in parallel: inline, on threads, or on Ray actors."""
