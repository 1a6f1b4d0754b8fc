"""Pictures: reading, filtering, coding in tiles, and the files that hold codes."""
