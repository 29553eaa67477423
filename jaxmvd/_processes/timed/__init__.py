"""The parts from which the processes in continuous time are built."""
