"""Looking for a witness."""
