"""An ensemble of plants from a loop's windows, and what it predicts."""
