"""What a network's features are called, and how much each adds to an output."""
