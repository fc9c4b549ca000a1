"""The back end in plain PyTorch."""
