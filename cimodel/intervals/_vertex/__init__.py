"""The search over a box's vertices, for the bounds that are NP-hard."""
