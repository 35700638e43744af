"""Estimates, intervals and diagnostics, as functions of samples. Nothing here runs a path."""
