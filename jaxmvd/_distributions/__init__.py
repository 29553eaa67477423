"""Distributions, and the elementary laws that give their draws and derivatives."""
