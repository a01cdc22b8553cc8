"""What a run writes and shows: history, budgets, checkpoints, progress."""
