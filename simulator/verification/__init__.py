"""`feedersafe verify`: a schedule's events measured from a utility's meter data, and its report."""
