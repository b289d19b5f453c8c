"""Measuring what a demand response event shed, from interval meter data alone."""
