"""Where workers run: on threads, or on Ray actors."""
