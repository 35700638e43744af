"""Exact paths of reaction networks, in which nothing moves between jumps."""
