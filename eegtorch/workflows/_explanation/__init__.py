"""The evidence behind single predictions."""
