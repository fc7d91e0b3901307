"""What is asked and what is answered. Frozen data."""
