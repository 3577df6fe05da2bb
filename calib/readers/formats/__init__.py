"""One reader for each file format. Each ends in tables of numbers."""
