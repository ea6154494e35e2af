"""Files of landmarks. `reading.read_landmarks` picks the reader for a file."""
