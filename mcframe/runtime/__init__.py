"""What surrounds a run: its draws, its store, its workers and its progress bar."""
