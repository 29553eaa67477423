"""Control variates, and their fit."""
