"""One module per command, each with a `run(options)` that the command line imports on demand."""
