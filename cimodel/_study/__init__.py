"""Resumable grids of instances and methods."""
