"""Each command from start to end, shared by the functions and the command line. Each has a `run(job)`."""
