"""What a run may use: memory, threads, time, ranks, checkpoints and progress."""
