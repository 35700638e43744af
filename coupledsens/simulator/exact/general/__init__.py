"""Any model under any coupler, by adaptive integration between jumps."""
