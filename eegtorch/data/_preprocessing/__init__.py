"""Filters, references and cleaning, offline and live."""
