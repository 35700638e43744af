"""Exact paths of one voltage with its channels, without integrating each hazard."""
