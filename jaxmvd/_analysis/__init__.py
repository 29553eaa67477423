"""What moves in a program, where its sites are, and what must be refused."""
