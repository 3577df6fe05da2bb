"""Other people's files: a reader for each format, all giving one kind of table and recording."""
