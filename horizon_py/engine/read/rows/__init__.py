"""Rows from the store by its indexes, in order and under no rules yet."""
