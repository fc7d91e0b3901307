"""What a run does next, its progress, and the checkpoint of that."""
