"""What users run: the command line, experiments, reports and benchmarks."""
