"""Many analyses at once: groups in, engines between, a journal and one table out."""
