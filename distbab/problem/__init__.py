"""What is asked and what is answered, as frozen data, and the process's clock and memory budget."""
