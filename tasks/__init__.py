"""One module for each stage, joining the library and the store."""
