"""The proof file and its checker, which shares no code with the search or the relaxations."""
