"""A controller's gains and structure, from its signals."""
