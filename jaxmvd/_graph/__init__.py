"""The traced program: its nodes, their evaluation and the table of operations."""
