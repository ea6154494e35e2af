"""Replays and fits as tables, pictures and pages."""
