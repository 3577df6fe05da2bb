"""One function for each command: it opens devices and files, and calls the pipeline."""
