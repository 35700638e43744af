"""Replicates in batches: what to run, running it in parallel, and keeping it on disk."""
