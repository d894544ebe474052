"""Geometry only, one method a file: a cut in, a smaller region out."""
