"""A sweep over the values of one key, as words, tables, pictures and a page."""
