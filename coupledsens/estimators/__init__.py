"""From replicates to estimates, intervals and diagnostics."""
