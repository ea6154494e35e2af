"""The tlqg command."""
