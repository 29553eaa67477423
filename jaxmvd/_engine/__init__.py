"""Runs models: the loop over steps, chunks of paths and the derivative rule."""
