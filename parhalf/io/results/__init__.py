"""The two files that a run writes: its result, and its checkpoints."""
