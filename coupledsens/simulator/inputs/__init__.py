"""Inputs do not depend on a path's state, so each path's are made before it runs, as signals and kicks."""
