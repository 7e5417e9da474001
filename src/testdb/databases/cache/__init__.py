"""Templates and checkpoints on disk, for a server that is new or has lost them."""
