"""Keeps `unique` and `references` true: as checks of a transaction, and as cascades."""
