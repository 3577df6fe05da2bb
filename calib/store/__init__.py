"""Board and weights files, and the tables that users bring."""
