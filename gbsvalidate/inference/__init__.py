"""Statistics that the commands share, and a subpackage for each question."""
