"""Exact shortcuts. Each `prepare` returns None for a model that does not qualify."""
