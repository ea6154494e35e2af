"""What an AMPL executable needs: its NL file, and a process to run in."""
