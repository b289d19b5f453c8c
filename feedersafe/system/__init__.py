"""The machine: files, the cache, child processes, workers and progress."""
