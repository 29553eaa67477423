"""The public methods, one a file."""
