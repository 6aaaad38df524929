"""Speed, memory and accuracy measurements. Each module is a command: see docs/benchmarks.md."""
