"""What users describe: processes and horizons."""
