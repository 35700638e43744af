"""Fitting the weights of control martingales."""
