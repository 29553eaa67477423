"""The score, weighed with a value function that is fitted on other paths."""
