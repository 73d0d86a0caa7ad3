"""What the command does: the comparison, single models, and their files."""
