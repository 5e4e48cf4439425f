"""Plants, controllers and their closed loops."""
